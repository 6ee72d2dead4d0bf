package pushserver

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// maxUDPLen avoids fragments on any IPv6 path.
	maxUDPLen    = 1232
	paddingBlock = 468 // RFC 8467 §4.1
)

// An outcome is an answer or, with none, the reason why not.
type outcome struct {
	answer    *lookup.Answer
	rcode     int
	truncated bool // send nothing, so that the client comes back by TCP
}

// A transport says what a response may look like.
type transport struct {
	stream, secure, closing bool
}

// screen returns the client behind a query, and the outcome if that needs no
// waiting.
func (s *Server) screen(o *Options, q *query, source lookup.Client) (_ lookup.Client, result outcome, decided bool) {
	client, rcode := o.identify(q, source)
	client.DNSSEC = q.dnssec
	if rcode == dns.RcodeRefused && !o.gate.Admits(client) {
		s.counters.denied.Add(1)
	}
	if rcode != dns.RcodeSuccess {
		return client, outcome{rcode: rcode}, true
	}
	answer := s.backend.Prepared(q.name(), q.rrtype(), client)
	return client, outcome{answer: answer}, answer != nil
}

// resolve asks the backend without holding up the caller, and calls reply.
func (s *Server) resolve(o *Options, q query, client lookup.Client, reply func(*query, outcome)) {
	party := o.partyOf(client)
	if !s.queries.Take(party, o.Limits.queries()) {
		s.counters.overQueries.Add(1)
		reply(&q, outcome{rcode: dns.RcodeServerFailure})
		return
	}
	q.question = bytes.Clone(q.question)
	s.work.Go(func() {
		defer s.queries.Release(party)
		question, err := wire.NewReader(q.question, 0).Question()
		if err != nil {
			reply(&q, outcome{rcode: dns.RcodeFormatError})
			return
		}
		answer, err := s.backend.Resolve(s.ctx, question.Question, client)
		switch {
		case err == nil:
			reply(&q, outcome{answer: answer})
		case errors.Is(err, lookup.ErrNotAuthoritative):
			reply(&q, outcome{rcode: dns.RcodeRefused})
		default:
			reply(&q, outcome{rcode: dns.RcodeServerFailure})
		}
	})
}

// appendResponse appends the response to q. Without an answer it is no longer
// than the query, unless padded for TLS.
func (q *query) appendResponse(dst []byte, result outcome, via transport) []byte {
	var header wire.Header
	var body []byte
	if result.answer != nil {
		header, body = result.answer.Fit(q.room(via))
		header.Flags |= wire.FlagAuthoritative
	}
	if result.truncated {
		header.Flags |= wire.FlagTruncated
	}
	header.ID = q.header.ID
	header.Flags |= wire.FlagResponse | q.header.Flags&flagsEchoed | uint16(result.rcode&0xF)
	if q.question != nil {
		header.Questions = 1
	}
	if q.edns {
		header.Additionals++
	}
	start := len(dst)
	dst = append(append(header.Append(dst), q.question...), body...)
	if q.edns {
		dst = q.appendOPT(dst, start, result.rcode, via)
	}
	return dst
}

// room returns how long the response may be without its OPT record.
func (q *query) room(via transport) int {
	switch {
	case via.stream:
		return dns.MaxMsgSize
	case !q.edns:
		return dns.MinMsgSize
	}
	room := min(max(q.udpSize, dns.MinMsgSize), maxUDPLen) - optLen
	if q.subnetUsed {
		room -= 8 + (q.subnet.Bits()+7)/8
	}
	return room
}

func (q *query) appendOPT(dst []byte, start, rcode int, via transport) []byte {
	var flags uint16
	if q.dnssec {
		flags |= flagDNSSEC
	}
	if via.closing {
		flags |= flagConnectionClose
	}
	dst = appendWords(append(dst, 0), dns.TypeOPT, maxUDPLen, uint16(rcode>>4)<<8, flags, 0)
	data := len(dst)
	if q.subnetUsed {
		// The scope tells the resolver to keep the answer for this subnet alone.
		bits, octets := q.subnet.Bits(), q.subnet.Addr().As16()
		address := octets[:]
		if q.subnet.Addr().Is4() {
			address = octets[12:]
		}
		address = address[:(bits+7)/8]
		dst = append(appendWords(dst, dns.EDNS0SUBNET, uint16(4+len(address)), q.subnetFamily, uint16(bits<<8|bits)), address...)
	}
	if q.padded && via.secure {
		padding := (paddingBlock - (len(dst)-start+4)%paddingBlock) % paddingBlock
		dst = append(appendWords(dst, dns.EDNS0PADDING, uint16(padding)), make([]byte, padding)...)
	}
	binary.BigEndian.PutUint16(dst[data-2:], uint16(len(dst)-data))
	return dst
}

func appendWords(dst []byte, words ...uint16) []byte {
	for _, word := range words {
		dst = binary.BigEndian.AppendUint16(dst, word)
	}
	return dst
}
