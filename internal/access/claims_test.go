package access_test

import (
	"context"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func TestWhichAddressesADeviceMayClaim(t *testing.T) {
	prefix := netip.MustParsePrefix
	m := access.NewMachine([]lookup.Interface{
		{Name: "iot", Index: 2, Addrs: []netip.Prefix{prefix("10.0.1.1/24"), prefix("fd00:1::1/64")}},
		{Name: "lan", Index: 3, Addrs: []netip.Prefix{prefix("10.0.2.1/24"), prefix("fd00:2::1/64"), prefix("192.0.2.1/32")}},
		{Name: "wan", Index: 4, Addrs: []netip.Prefix{prefix("10.9.9.1/24")}},
	})
	mirrored := []string{"lan"}
	iot := []netip.Prefix{prefix("10.0.1.0/24"), prefix("fd00:1::/64")}
	if m.MayClaim(iot[:1], mirrored, netip.MustParseAddr("fd00:2::9")) {
		t.Error("a link with only IPv4 may claim lan's IPv6 addresses")
	}
	for address, want := range map[string][2]bool{ // on iot, and in a zone without subnets
		"10.0.1.9": {true, true}, "10.9.9.9": {true, true}, "fd00:9::1": {true, true}, "10.0.1.1": {true, false},
		"10.0.2.9": {false, true}, "fd00:2::9": {false, true},
		"10.0.2.1": {}, "::ffff:10.0.2.1": {}, "fd00:2::1": {}, "192.0.2.1": {}, "fd00:2::": {},
		"10.0.2.255": {}, "10.0.2.0": {}, "10.0.1.255": {}, "255.255.255.255": {}, "224.0.0.1": {}, "ff02::1": {},
	} {
		addr := netip.MustParseAddr(address)
		if got := [2]bool{m.MayClaim(iot, mirrored, addr), m.MayClaim(nil, mirrored, addr)}; got != want {
			t.Errorf("%s: got %v, want %v", address, got, want)
		}
	}
}

func TestADangerousClaimCrossesOnlyWhereItIsSpeltOut(t *testing.T) {
	const shares = `
		[[share]]
		from = "iot"
		to = "lan"
		hosts = ["*", "wpad", "liar"]
		[[share]]
		from = "iot"
		to = "guest"`
	synctest.Test(t, func(t *testing.T) {
		cfg, err := config.Parse("", []byte(shares))
		if err != nil {
			t.Fatal(err)
		}
		p, network := planFor(cfg), simnet.NewNetwork(t)
		network.Device(simnet.Quirks{}, slices.Concat(simnet.Printer("W", "WPAD", "10.0.0.7"), simnet.Printer("L", "liar", "192.168.1.1"))...)
		zone, _ := network.Zone("iot.home.arpa")
		p.Bridge.Zones[0].Source = zone.Source
		b := bridge.New(p.Bridge)
		defer b.Close()
		for client, want := range map[lookup.Client]uint16{link("lan"): 1, from(laptop.address, lan): 1, link("guest"): 0, from(visitor.address, guest): 0} {
			for name, rrtype := range map[string]uint16{"wpad": dns.TypeA, "liar": dns.TypeANY, "W._ipp._tcp": dns.TypeSRV, "L._ipp._tcp": dns.TypeSRV} {
				answer, _ := b.Resolve(context.Background(), wire.Question{Name: wire.MustName(name + ".iot.home.arpa"), Type: rrtype}, client)
				if header, _ := answer.Fit(dns.MaxMsgSize); header.Answers != want {
					t.Errorf("%+v gets %d answers about %s", client, header.Answers, name)
				}
				time.Sleep(time.Second)
			}
		}
	})
}
