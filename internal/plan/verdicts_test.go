package plan

import (
	"testing"

	"github.com/sdproxy/sdproxy/lookup"
)

func TestVerdictsAgreeWithAllOfAZonesRules(t *testing.T) {
	rules := []string{
		``,
		`[[link.rule]];`,
		`[[link.rule]];services = [];`,
		`[[link.rule]];clients = ["lan", "absent0"];`,
		`[[link.rule]];clients = ["absent0", "guest"];services = [];`,
		`[[link.rule]];clients = ["10.0.1.7", "fd00::/8"];deny_services = ["printers"];`,
		`[[link.rule]];clients = ["10.0.0.0/16"];`,
	}
	for _, first := range rules {
		for _, second := range rules {
			for _, shares := range []string{"", "iot:lan,absent0", "iot:absent1=printers iot:guest,wg0"} {
				_, p := planOf(t, `[[link]];interface = "iot";`+first+second, shares)
				v := newVerdicts(p)
				for _, iface := range []string{"lan", "guest", "wg0", "absent0", "absent1", "absent2"} {
					grant := p.grant(p.Bridge.Zones[0].Domain, lookup.Client{Role: lookup.WholeLink, Interface: iface})
					want := verdict{grant.IsEverything(), grant.IsNothing()}
					if got := v.of(0, iface); got != want || v.hidesFrom(iface) == want.everything {
						t.Errorf("%s%s %s: %s gets %+v and hidden %v, want %+v", first, second, shares, iface, got, v.hidesFrom(iface), want)
					}
				}
			}
		}
	}
}
