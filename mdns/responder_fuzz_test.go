package mdns_test

import (
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// FuzzResponder gives two packets to a proxy that has published a device and
// watches for reflections. Whatever they are, it sends only what another parser
// can read, and nothing by unicast to a host off the link.
func FuzzResponder(f *testing.F) {
	const isOneShot, isUnicast, isOffLink, isProbing = 1, 2, 4, 8
	probe, truncated := query("h0.local.", dns.TypeANY), query("_ipp._tcp.local.", dns.TypePTR)
	probe.Ns, truncated.Truncated = rrs("h0.local. 120 A 10.0.0.8"), true
	const copied = "host.local. 119 A 10.0.0.9"
	known, _ := (&dns.Msg{Answer: rrs(printerPTR)}).Pack()
	for _, msg := range []*dns.Msg{
		query("_ipp._tcp.local.", dns.TypePTR), wantingUnicast(query("host.local.", dns.TypeA)), probe, truncated,
		response(copied), response("host.local. 120 A 10.0.0.8"), response("host.local. 0 A 10.0.0.9"),
	} {
		data, _ := msg.Pack()
		for _, how := range []uint8{0, isOneShot, isUnicast, isOffLink, isOneShot | isProbing} {
			f.Add(data, known, how)
		}
	}
	f.Fuzz(func(t *testing.T, first, next []byte, how uint8) {
		simulate(t, func(t *testing.T, network *simnet.Network, link *mdns.Link) {
			link.Recognise(new(mdns.Copies), nil)
			r := mdns.NewResponder(link, mdns.ResponderOptions{Proxy: true, Wanted: func(wire.Question, netip.Addr) {}})
			r.Publish(mdns.Group{Name: hostA.Name, Unique: simnet.Records(copied)})
			publishDevices(r, 1)
			if how&isProbing == 0 {
				pass(5 * second)
			}
			packet := mdns.Packet{From: stranger, Unicast: how&isUnicast != 0, OnLink: how&isOffLink == 0}
			if how&isOneShot != 0 {
				packet.From = oneShotAsker
			}
			for _, data := range [][]byte{first, next} {
				packet.Data = data
				network.Inject(packet)
				pass(100 * ms)
			}
			pass(10 * second)
			r.Close()
			for _, s := range ours(network) {
				if err := new(dns.Msg).Unpack(s.Data); err != nil {
					t.Errorf("sent %x, which a client cannot read: %v", s.Data, err)
				}
				if s.To.IsValid() && !packet.OnLink {
					t.Errorf("sent off the link: %v", s.Msg)
				}
			}
		})
	})
}
