package lookup

import (
	"fmt"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

var list = wire.MustName("_ipp._tcp.iot.home.arpa")

func printers(n int) (ptrs []wire.Record) {
	for i := range n {
		instance, _ := list.Child(fmt.Sprintf("Printer %04d", i))
		ptrs = append(ptrs, wire.NewPTR(list, 10, instance))
	}
	return ptrs
}

// fit returns the message that a client gets, and its length.
func fit(t *testing.T, a *Answer, limit int) (msg dns.Msg, length int) {
	t.Helper()
	header, body := a.Fit(limit)
	header.Questions = 1
	data := slices.Concat(list.Append(header.Append(nil)), []byte{0, byte(dns.TypePTR), 0, dns.ClassINET}, body)
	if err := msg.Unpack(data); err != nil || len(data) > limit || len(msg.Answer) != int(header.Answers) {
		t.Fatalf("within %d bytes: %d bytes, %+v, %v", limit, len(data), header, err)
	}
	return msg, len(data)
}

func TestATruncatedAnswerHasTheRecordsThatFit(t *testing.T) {
	const recordLen = 27
	for _, total := range []int{1, 40, 3000} { // the last exceeds even a TCP message
		a := NewAnswer(list, printers(total), nil, [][]wire.Record{printers(2)})
		for limit := 41; limit <= 1400; limit++ {
			msg, length := fit(t, a, limit)
			if msg.Truncated != (len(msg.Answer) < total) {
				t.Fatalf("within %d bytes: %d of %d records, TC %v", limit, len(msg.Answer), total, msg.Truncated)
			}
			if msg.Truncated && (limit-length >= recordLen+list.Len() || limit >= dns.MinMsgSize && limit-length >= recordLen) {
				t.Fatalf("within %d bytes: only %d are used", limit, length)
			}
		}
		if msg, _ := fit(t, a, dns.MaxMsgSize); len(msg.Answer) < min(total, 2000) || msg.Truncated != (total == 3000) {
			t.Errorf("by TCP: %d of %d records, TC %v", len(msg.Answer), total, msg.Truncated)
		}
	}
}

// RFC 4035 §3.1.1
func TestASignatureThatDoesNotFitTruncates(t *testing.T) {
	signature := wire.Record{Name: list, Type: dns.TypeRRSIG, TTL: 10, Data: string(make([]byte, 83))}
	signed := append(printers(15), signature)
	if msg, _ := fit(t, NewAnswer(list, signed, nil, nil), dns.MinMsgSize); !msg.Truncated || len(msg.Answer) != 15 {
		t.Errorf("a positive answer:\n%v", &msg)
	}
	// Part of a denial would pass for a whole one with a client that ignores TC.
	if msg, _ := fit(t, NewAnswer(list, nil, signed, nil), dns.MinMsgSize); !msg.Truncated || len(msg.Ns) != 0 {
		t.Errorf("a negative answer:\n%v", &msg)
	}
}
