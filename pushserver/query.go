package pushserver

import (
	"encoding/binary"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// A query is an ordinary DNS query. It refers to the message that it came in.
// Reading it here, and not with a library, keeps a cached answer free of
// allocation.
type query struct {
	header   wire.Header
	question []byte // name, type and class as sent; nil if unreadable
	rcode    int    // not zero if the query cannot be answered

	edns, dnssec, padded, tcpKeepalive bool
	udpSize                            int

	subnetOption subnetOption
	subnet       netip.Prefix
	subnetFamily uint16
	subnetUsed   bool // and so echoed
}

const (
	flagsEchoed = 0xF<<11 | 1<<8 | 1<<4 // opcode, RD, CD
	// Flags of the OPT record.
	flagDNSSEC          = 1 << 15
	flagConnectionClose = 1 << 13

	optLen         = 11
	maxQuestionLen = 255 + 4
)

func (q *query) name() []byte   { return q.question[:len(q.question)-4] }
func (q *query) rrtype() uint16 { return binary.BigEndian.Uint16(q.question[len(q.question)-4:]) }
func (q *query) class() uint16  { return binary.BigEndian.Uint16(q.question[len(q.question)-2:]) }

// parseQuery fails only for a message that must get no response.
func parseQuery(msg []byte) (q query, ok bool) {
	header, err := wire.ReadHeader(msg)
	if err != nil || header.Flags&wire.FlagResponse != 0 {
		return q, false
	}
	q.header = header
	// The records are read whatever the questions are like, since an error too
	// carries an OPT if the query did (RFC 6891 §7).
	end := q.readQuestions(msg)
	wellFormed := q.readRecords(msg, end) && q.question != nil
	switch {
	case q.header.Opcode() != dns.OpcodeQuery:
		q.rcode = dns.RcodeNotImplemented
	case !wellFormed:
		q.rcode = dns.RcodeFormatError
	case q.rcode != 0:
	case q.class() != dns.ClassINET && q.class() != dns.ClassANY, q.rrtype() == dns.TypeAXFR, q.rrtype() == dns.TypeIXFR:
		q.rcode = dns.RcodeRefused
	}
	return q, true
}

// readQuestions keeps the question if it is plain and the only one. It returns
// the offset after all of them, which is past the end of msg if they are cut short.
func (q *query) readQuestions(msg []byte) (end int) {
	end, compressed := wire.HeaderLen, false
	for i := 0; i < int(q.header.Questions) && end <= len(msg); i++ {
		end, compressed = skipName(msg, end)
		end += 4
	}
	if q.header.Questions == 1 && !compressed && end <= min(len(msg), wire.HeaderLen+maxQuestionLen) {
		q.question = msg[wire.HeaderLen:end]
	}
	return end
}

// skipName returns the offset after the name at off. That is past the end of
// msg if there is no name.
func skipName(msg []byte, off int) (end int, compressed bool) {
	for off < len(msg) {
		switch length := int(msg[off]); {
		case length == 0:
			return off + 1, false
		case length >= 0xC0:
			return off + 2, true
		case length > 63:
			return len(msg) + 1, false
		default:
			off += 1 + length
		}
	}
	return len(msg) + 1, false
}

func (q *query) readRecords(msg []byte, off int) bool {
	for range int(q.header.Answers) + int(q.header.Authorities) + int(q.header.Additionals) {
		fixed, _ := skipName(msg, off)
		if fixed+10 > len(msg) {
			return false
		}
		end := fixed + 10 + int(binary.BigEndian.Uint16(msg[fixed+8:]))
		isOPT, isRepeated := binary.BigEndian.Uint16(msg[fixed:]) == dns.TypeOPT, q.edns
		q.edns = q.edns || isOPT // even a faulty one is answered with an OPT (RFC 6891 §7)
		if end > len(msg) {
			return false
		}
		if isOPT && (isRepeated || fixed != off+1 || !q.readOPT(msg[fixed:end])) {
			return false // RFC 6891 §6.1.1
		}
		off = end
	}
	return true
}

// readOPT reads an OPT record from its type on.
func (q *query) readOPT(opt []byte) bool {
	q.udpSize = int(binary.BigEndian.Uint16(opt[2:]))
	q.dnssec = binary.BigEndian.Uint16(opt[6:])&flagDNSSEC != 0
	if version := opt[5]; version != 0 {
		q.rcode = dns.RcodeBadVers
		return true
	}
	for options := opt[10:]; len(options) > 0; {
		if len(options) < 4 {
			return false
		}
		end := 4 + int(binary.BigEndian.Uint16(options[2:]))
		if end > len(options) {
			return false
		}
		switch binary.BigEndian.Uint16(options) {
		case dns.EDNS0PADDING:
			q.padded = true
		case dns.EDNS0TCPKEEPALIVE:
			q.tcpKeepalive = true
		case dns.EDNS0SUBNET:
			q.readSubnet(options[4:end])
		}
		options = options[end:]
	}
	return true
}

// A subnetOption says what a query has by way of EDNS Client Subnet.
type subnetOption uint8

const (
	subnetAbsent subnetOption = iota
	subnetPresent
	subnetMalformed
)

// readSubnet reads a Client Subnet option (RFC 7871 §6). A second one is
// malformed, since either could be the client's own.
func (q *query) readSubnet(data []byte) {
	subnet := parseSubnet(data)
	if q.subnetOption != subnetAbsent || !subnet.IsValid() || subnet != subnet.Masked() {
		q.subnetOption = subnetMalformed
		return
	}
	q.subnetOption, q.subnet, q.subnetFamily = subnetPresent, subnet, binary.BigEndian.Uint16(data)
}

// parseSubnet returns an invalid prefix for a malformed option.
func parseSubnet(data []byte) netip.Prefix {
	if len(data) < 4 || len(data)-4 != (int(data[2])+7)/8 {
		return netip.Prefix{}
	}
	var octets [16]byte
	copy(octets[:], data[4:])
	switch family, bits := binary.BigEndian.Uint16(data), int(data[2]); {
	case family == 1, family == 0 && bits == 0: // dig's +subnet=0 has no family
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(octets[:4])), bits)
	case family == 2:
		return netip.PrefixFrom(netip.AddrFrom16(octets), bits)
	}
	return netip.Prefix{}
}
