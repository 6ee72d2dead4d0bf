package pushserver_test

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
)

func TestOddClientSubnets(t *testing.T) {
	for _, test := range []struct {
		name, options string
		client        string // empty for FORMERR
	}{
		{"empty IPv4", "00010000", "0.0.0.0/0"},
		{"empty IPv6", "00020000", "0.0.0.0/0"},
		{"empty without a family", "00000000", "0.0.0.0/0"},
		{"IPv4 as IPv6", "0002787800000000000000000000ffff0a1e00", "10.30.0.0/24"},
		{"unknown family", "000308000a", ""},
		{"short", "0001", ""},
		{"too few octets", "000118000a", ""},
		{"too many bits", "000128000a00000000", ""},
		{"bits beyond the prefix", "00010c000a1f", ""},
		{"repeated", "000108000a 000108000a", ""},
		{"good after bad", "0001 000108000a", ""},
	} {
		t.Run(test.name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.configure(func(o *pushserver.Options) {
					o.Allow, o.TrustedResolvers = prefixes("0.0.0.0/0"), prefixes("10.0.0.53/32")
				})
				query := new(dns.Msg).SetQuestion("a.z.", dns.TypeA).SetEdns0(1232, false)
				for option := range strings.FieldsSeq(test.options) {
					data, _ := hex.DecodeString(option)
					query.IsEdns0().Option = append(query.IsEdns0().Option, &dns.EDNS0_LOCAL{Code: dns.EDNS0SUBNET, Data: data})
				}
				packed, _ := query.Pack()
				resolver := r.dialFrom("10.0.0.53")
				resolver.SendBytes(packed)
				response := resolver.Receive()
				rcode, echoed := response[3]&0xF, strings.HasSuffix(hex.EncodeToString(response), test.options)
				if test.client == "" && (rcode != dns.RcodeFormatError || len(r.clients) > 0) {
					r.Errorf("got %x for %v, want FORMERR", response, r.clients)
				}
				if test.client != "" && (!echoed || len(r.clients) != 1 || r.clients[0].Subnet.String() != test.client) {
					r.Errorf("got %x for %v, want an echo for %s", response, r.clients, test.client)
				}
				if got := exchange(r.dial(), query); got.Rcode != dns.RcodeSuccess || len(got.IsEdns0().Option) > 0 {
					r.Errorf("a client that is not trusted got %v", got)
				}
			})
		})
	}
}

func TestTheOperatorIsAlwaysAdmitted(t *testing.T) {
	serverTLS, clientTLS := simnet.TLS(t)
	simulateWith(t, serverTLS, clientTLS, func(r *rig) {
		r.secure = simnet.Listen()
		go r.server.ServeOperator(r.secure, serverTLS)
		operator := r.subscribed()
		r.configure(func(o *pushserver.Options) { o.Allow = nil })
		got := exchange(operator, new(dns.Msg).SetQuestion("a.z.", dns.TypeA))
		if got.Rcode != dns.RcodeSuccess || r.clients[0].Role != lookup.Operator {
			r.Errorf("got %v for %v", got, r.clients)
		}
	})
}
