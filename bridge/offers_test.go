package bridge_test

import (
	"testing"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/offer"
)

func TestAZoneIsOfferedOnlyToThoseWhoMaySeeIt(t *testing.T) {
	simulate(t, func(w *world) {
		w.withFirewall()
		w.shareWithGuest(bridge.Rule{})
		name := offer.Question(offer.Everything).Name.String()
		offers := w.subscribe(name + " TXT")
		w.pass(second)
		offers.has(name + ` 3600 TXT "domain=iot.example." "hosts=iot.example." "subnet=10.0.0.0/24" "subnet=fd00::/64"`)
		w.configure(func(_ *bridge.Config, z *bridge.Zone) {
			z.Rules = []bridge.Rule{{Shared: true, Interfaces: []string{"lan"}}}
		})
		w.pass(second)
		offers.has()
	})
}
