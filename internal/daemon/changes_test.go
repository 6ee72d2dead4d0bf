package daemon

import (
	"net/netip"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

func TestOnlyTheHostsOfALostSubnetAreDoubted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, before := simnet.NewNetwork(t), interfaceAt(1, "10.0.0.1/24")
		before.Addrs = append(before.Addrs, netip.MustParsePrefix("10.1.0.1/24"))
		l := &link{mdns: network.Link(mdns.Limits{}), state: before, stop: func() {}}
		l.verifier = reconfirm.New(l.mdns, reconfirm.Options{})
		defer l.close()
		network.Device(simnet.Quirks{}).Announce(simnet.Records("kept.local. 120 A 10.0.0.9", "stranded.local. 120 A 10.1.0.9")...)
		synctest.Wait()
		l.follow(interfaceAt(1, "10.0.0.1/24"))
		if doubted := len(l.suspects) + int(l.verifier.Stats().Started); doubted != 1 {
			t.Errorf("%d records are doubted", doubted)
		}
	})
}

func TestARemoteIsOpenedAnewWhenItsAuthorityChanges(t *testing.T) {
	dir, cfg := t.TempDir(), config.Default()
	p := &remotes{journal: journal{zerolog.Nop(), zerolog.Nop(), func(string) {}}}
	d := &Daemon{parts: []part{p}, remotes: p, nextLook: time.NewTimer(routineTime)}
	cfg.Remotes = []config.Remote{{Domain: wire.MustName("far.example"), Server: "127.0.0.1:1", CA: filepath.Join(dir, certs.CertFile)}}
	open := func(hostname string) *upstream {
		if _, err := certs.Generated(dir, hostname, nil, zerolog.Nop()); err != nil {
			t.Fatal(err)
		}
		if err := d.adopt(cfg); err != nil {
			t.Fatal(err)
		}
		return p.upstreams[0]
	}
	first, same, changed := open("one.example"), open("one.example"), open("other.example")
	p.stop(t.Context(), sayGoodbye)
	if same != first || changed == first {
		t.Errorf("kept with the same file: %v; with another: %v", same == first, changed == first)
	}
}
