package status

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/route"
)

func TestAJoinIsWarnedOfSubnetsThatItCannotReach(t *testing.T) {
	prefix := netip.MustParsePrefix
	iface := func(name, address string, flags net.Flags) ifwatch.Interface {
		return ifwatch.Interface{Interface: net.Interface{Index: 1, Name: name, Flags: net.FlagUp | net.FlagRunning | flags}, Addrs: []netip.Prefix{prefix(address)}}
	}
	reach := Reach{
		Interfaces: []ifwatch.Interface{iface("cafe", "192.168.1.7/24", net.FlagMulticast), iface("wg0", "10.8.0.2/8", net.FlagPointToPoint)},
		Route: func(addr netip.Addr) (string, error) {
			switch {
			case prefix("10.0.0.0/8").Contains(addr):
				return "wg0", nil
			case addr.Is4():
				return "cafe", nil
			}
			return "", route.ErrNone
		},
	}
	for subnets, want := range map[string]string{
		"10.0.20.0/24 fd00:20::/64":   "",
		"192.168.0.0/16":              "192.168.0.0/16, which overlaps 192.168.1.0/24 on cafe",
		"172.16.0.0/24 172.17.0.0/24": "172.16.0.0/24 and 172.17.0.0/24, which this machine routes through cafe, and not through wg0",
		"fd00:20::/64":                "fd00:20::/64, to which this machine has no route; route that through the tunnel: add it to AllowedIPs",
	} {
		j := plan.Join{Join: config.Join{Name: "home", Invitation: config.Invitation{Server: "10.8.0.1:853"}}, Offers: make([]offer.Offer, 1)}
		for subnet := range strings.FieldsSeq(subnets) {
			j.Offers[0].Subnets = append(j.Offers[0].Subnets, prefix(subnet))
		}
		got := reach.Warnings(j)
		if len(got) != min(len(want), 1) || len(got) == 1 && !strings.Contains(got[0].String(), want) {
			t.Errorf("%s: got %q, want %q", subnets, got, want)
		}
	}
}
