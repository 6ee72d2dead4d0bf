package lookup

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// maxAnswerLen leaves room for an OPT record with padding in a TCP message.
const maxAnswerLen = dns.MaxMsgSize - 512

// An Answer is the encoded records of a response. It suits every query for
// its question, whatever the case of the name and the size that is allowed.
type Answer struct {
	start     int    // where body begins in a message
	body      []byte // everything after the question
	header    wire.Header
	stops     []stop // places at which body may end, in order
	truncated bool
}

type stop struct {
	end         int
	additionals uint16
}

// NewAnswer encodes a response to a question about name. Each group of
// additional records is sent whole or not at all.
func NewAnswer(name wire.Name, answers, authorities []wire.Record, additionals [][]wire.Record) *Answer {
	a := &Answer{start: wire.HeaderLen + name.Len() + 4}
	b := wire.NewBuilder(a.start, maxAnswerLen, wire.CompressUnicast)
	b.EchoOwner(name)
	add := func(records []wire.Record, count *uint16) bool {
		for _, r := range records {
			if !b.Record(r, dns.ClassINET) {
				return false
			}
			*count++
		}
		return true
	}
	a.truncated = !add(answers, &a.header.Answers) || !add(authorities, &a.header.Authorities)
	a.stops = []stop{{end: len(b.Bytes())}}
	var count uint16
	for _, group := range additionals {
		if a.truncated || !add(group, &count) {
			break
		}
		a.stops = append(a.stops, stop{len(b.Bytes()), count})
	}
	a.body = b.Bytes()[a.start:]
	return a
}

// Fit returns the records that follow the question in a message of at most
// limit bytes, and a header with their counts and the truncation flag.
func (a *Answer) Fit(limit int) (wire.Header, []byte) {
	for i := len(a.stops) - 1; i >= 0; i-- {
		if s := a.stops[i]; s.end <= limit {
			header := a.header
			header.Additionals = s.additionals
			if a.truncated {
				header.Flags = wire.FlagTruncated
			}
			return header, a.body[:s.end-a.start]
		}
	}
	return wire.Header{Flags: wire.FlagTruncated}, nil
}
