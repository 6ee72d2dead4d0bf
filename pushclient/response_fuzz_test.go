package pushclient

import (
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// FuzzResponse checks that a response is taken only for its own question.
func FuzzResponse(f *testing.F) {
	const name = "_ipp._tcp.example."
	asked := new(dns.Msg).SetQuestion(name, dns.TypePTR)
	asked.Id = 7
	query, _ := asked.Pack()
	reply := new(dns.Msg).SetReply(asked).SetEdns0(udpSize, true)
	reply.Answer = []dns.RR{&dns.PTR{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypePTR, Class: dns.ClassINET, Ttl: 10}, Ptr: "P." + name}}
	reply.Compress = true
	seed, _ := reply.Pack()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, msg []byte) {
		r, ok := parseResponse(msg, query)
		if !ok {
			return
		}
		if r.ID != asked.Id || len(r.answers) > int(r.Answers) || r.ttl() < 0 {
			t.Errorf("%x gave %+v", msg, r)
		}
		other := new(dns.Msg)
		if other.Unpack(msg) != nil || len(other.Question) == 0 {
			return
		}
		if q := other.Question[0]; !other.Response || !strings.EqualFold(q.Name, name) || q.Qtype != dns.TypePTR {
			t.Errorf("%v passed for the response", other)
		}
	})
}
