package remote_test

import (
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestAHubsReloadRemovesOnlyTheDeadService(t *testing.T) {
	everyone := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	for name, reload := range map[string]func(*bridge.Config){
		"a rule": func(c *bridge.Config) {
			c.Zones[0].Rules = []bridge.Rule{{Clients: everyone, Services: []string{"_ipp._tcp"}}}
		},
		"a realm": func(c *bridge.Config) {
			c.Realms = []bridge.Realm{{Networks: []netip.Prefix{netip.MustParsePrefix("172.16.0.0/12")}}}
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				network, site := simnet.NewNetwork(t), new(upstream)
				network.Device(simnet.Quirks{NoAdditionals: true}, simnet.Printer("Live", "live", "10.0.0.9")...)
				mortal := network.Device(simnet.Quirks{}, simnet.Printer("Dead", "dead", "10.0.0.8")...)
				zone, _ := network.Zone("site.example")
				zone.KeepUnusable = true // so that the SRVs expire unwatched
				site.Store(simnet.NewProxy(t, zone))
				hub := simnet.NewProxy(t, remoteZone(t, "site.example", site))
				list := browse(t, hub, "site.example")
				pass(10 * time.Minute)
				list.saw(t, "+Dead", "+Live")

				mortal.Unplug()
				network.SetLoss(1, 1)
				config := hub.Config
				config.Zones = slices.Clone(config.Zones)
				reload(&config)
				hub.Bridge.Configure(config)
				pass(9 * second)
				network.SetLoss(0, 1)
				pass(7 * second)
				list.saw(t, "-Dead")
				pass(time.Minute)
				list.saw(t)
			})
		})
	}
}
