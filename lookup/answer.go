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
	body []byte // everything after the question
	// ends has where each answer record ends in a message. Then, for each place
	// at which body may end, it has that offset and the count of additional records.
	ends                 []uint16
	start                uint16 // where body begins in a message
	answers, authorities uint16
	truncated            bool
}

// NewAnswer encodes a response to a question about name. Each group of
// additional records is sent whole or not at all.
func NewAnswer(name wire.Name, answers, authorities []wire.Record, additionals [][]wire.Record) *Answer {
	a := &Answer{start: uint16(wire.HeaderLen + name.Len() + 4), ends: make([]uint16, 0, len(answers)+2+2*len(additionals))}
	b := wire.NewBuilder(int(a.start), maxAnswerLen, wire.CompressUnicast)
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
	for _, r := range answers {
		if !b.Record(r, dns.ClassINET) {
			break
		}
		a.ends = append(a.ends, uint16(len(b.Bytes())))
	}
	a.answers = uint16(len(a.ends))
	a.truncated = len(a.ends) < len(answers) || !add(authorities, &a.authorities)
	a.ends = append(a.ends, uint16(len(b.Bytes())), 0)
	var count uint16
	for _, group := range additionals {
		if a.truncated || !add(group, &count) {
			break
		}
		a.ends = append(a.ends, uint16(len(b.Bytes())), count)
	}
	a.body = slices.Clone(b.Bytes()[a.start:]) // it may be kept for long
	return a
}

// Fit returns the records that follow the question in a message of at most
// limit bytes, and a header with their counts and the truncation flag. A
// truncated message has the answer records that fit (RFC 2181 §9), since some
// clients never ask again by TCP.
func (a *Answer) Fit(limit int) (wire.Header, []byte) {
	answerEnds, stops := a.ends[:a.answers], a.ends[a.answers:]
	for i := len(stops) - 2; i >= 0; i -= 2 {
		if end, additionals := stops[i], stops[i+1]; int(end) <= limit {
			header := wire.Header{Answers: a.answers, Authorities: a.authorities, Additionals: additionals}
			if a.truncated {
				header.Flags = wire.FlagTruncated
			}
			return header, a.body[:end-a.start]
		}
	}
	count, _ := slices.BinarySearchFunc(answerEnds, limit+1, func(end uint16, target int) int { return int(end) - target })
	if count == 0 {
		return wire.Header{Flags: wire.FlagTruncated}, nil
	}
	return wire.Header{Flags: wire.FlagTruncated, Answers: uint16(count)}, a.body[:answerEnds[count-1]-a.start]
}
