package mdns

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// FuzzPacket checks that no packet corrupts the cache, and that whatever enters
// it can be read by another parser when it is served.
func FuzzPacket(f *testing.F) {
	seed := &dns.Msg{MsgHdr: dns.MsgHdr{Response: true}, Compress: true}
	for _, text := range []string{
		"_ipp._tcp.local. 9 PTR P._ipp._tcp.local.", "P._ipp._tcp.local. 9 SRV 0 0 1 h.local.", `P._ipp._tcp.local. 9 TXT "a"`,
		"h.local. 9 A 10.0.0.1", "h.local. 0 A 10.0.0.1", "h.local. 9 NSEC h.local. A", "h.local. 9 HTTPS 1 h.local. alpn=h2",
	} {
		rr, _ := dns.NewRR(text)
		seed.Answer = append(seed.Answer, rr)
		data, _ := seed.Pack()
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		l := NewLink(Limits{Records: 20})
		m, err := parse(data)
		l.accept(Packet{Data: data, From: netip.MustParseAddrPort("10.0.0.1:5353")}, ipv4Family, m, err)
		for _, e := range slices.Clone(l.ageing) {
			b := wire.NewBuilder(0, dns.MaxMsgSize, wire.CompressUnicast)
			if e.Type == dns.TypeNSEC || !b.Record(e.Record, dns.ClassINET) {
				continue
			}
			if _, _, err := dns.UnpackRR(b.Bytes(), 0); err != nil {
				t.Fatalf("cached %x, which a client cannot read: %v", b.Bytes(), err)
			}
		}
		l.Flush()
		if len(l.nodes) > 0 || l.stats.Records != 0 || l.stats.Bytes != 0 {
			t.Fatalf("an empty cache has %d names and %+v", len(l.nodes), l.stats)
		}
	})
}
