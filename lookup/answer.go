package lookup

import (
	"slices"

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
	// answerEnds are where each answer record ends in a message.
	answerEnds []uint16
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
	a.answerEnds = make([]uint16, 0, len(answers))
	for _, r := range answers {
		if !b.Record(r, dns.ClassINET) {
			break
		}
		a.answerEnds = append(a.answerEnds, uint16(len(b.Bytes())))
	}
	a.header.Answers = uint16(len(a.answerEnds))
	a.truncated = len(a.answerEnds) < len(answers) || !add(authorities, &a.header.Authorities)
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
// limit bytes, and a header with their counts and the truncation flag. A
// truncated message has the answer records that fit (RFC 2181 §9), since some
// clients never ask again by TCP.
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
	count, _ := slices.BinarySearchFunc(a.answerEnds, limit+1, func(end uint16, target int) int { return int(end) - target })
	if count == 0 {
		return wire.Header{Flags: wire.FlagTruncated}, nil
	}
	return wire.Header{Flags: wire.FlagTruncated, Answers: uint16(count)}, a.body[:int(a.answerEnds[count-1])-a.start]
}
