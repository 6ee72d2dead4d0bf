package pushserver_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

var alias = simnet.Record("a.z. 120 CNAME b.")

// announce delivers the same changes to every subscription of the types.
func (b *backend) announce(update *lookup.Update, types ...uint16) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, rrtype := range types {
		for q, deliver := range b.sinks {
			if q.Type == rrtype {
				deliver(update)
			}
		}
	}
}

func TestACNAMEIsPushedOnceForAllTypes(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.subscribed()
		p.Send("0002 3000" + counts + "0040 0009" + name + "001c 0001")
		p.Expect("0002 b000" + counts)
		for range 2 {
			r.announce(&lookup.Update{Changes: []wire.Change{{Record: alias}}}, dns.TypeA, dns.TypeAAAA)
			p.Expect(push + "0012" + name + "0005 0001 00000078 0003 01'b' 00")
			r.announce(&lookup.Update{Changes: []wire.Change{{Record: alias, Removed: true}}, Empty: true}, dns.TypeAAAA, dns.TypeA)
			p.Expect(push + "0012" + name + "0005 0001 ffffffff 0003 01'b' 00")
		}
		p.ExpectSilence(second)
	})
}

func TestACollectiveRemoveLeavesNoCNAMEBehind(t *testing.T) {
	simulate(t, func(r *rig) {
		r.configure(func(o *pushserver.Options) { o.CollectiveRemoves = true })
		p := r.subscribed()
		gone := []wire.Change{{Record: address, Removed: true}, {Record: alias, Removed: true}}
		r.announce(&lookup.Update{Changes: gone, Empty: true}, dns.TypeA)
		p.Expect(push + "0022" + name + "0001 0001 ffffffff 0004 0a000001 c010 0005 0001 ffffffff 0003 01'b' 00")
	})
}
