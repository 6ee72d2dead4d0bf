package plan

import (
	"slices"
	"testing"

	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/wire"
)

func TestAMemberOfARemotesMergeKeepsTheRulesOfItsOwnRemote(t *testing.T) {
	remote := func(domain, denied string) string {
		return "[[remote]];domain='" + domain + "';server='192.0.2.1:853';[[remote.rule]];deny_instances=['" + denied + "'];"
	}
	cfg, _ := planOf(t, remote("all.example", "Lab")+remote("one.example", "Payroll")+"[[share]];from='all.example';to='lan'", "")
	member := wire.MustName("one.example")
	p := MakeWithOffers(cfg, router(), Offers{wire.MustName("all.example"): {offer.Offer{Domain: member, HostDomain: member}}})
	if len(p.Imports) != 1 {
		t.Fatalf("imports: %v", p.Imports)
	}
	var denied []string
	for _, z := range p.Bridge.Zones {
		if z.Domain.Equal(p.Imports[0].Near()) {
			for _, r := range z.Rules {
				denied = append(denied, r.DenyInstances...)
			}
		}
	}
	slices.Sort(denied)
	if want := []string{"Lab", "Payroll"}; !slices.Equal(denied, want) {
		t.Errorf("denied: %q, want %q", denied, want)
	}
}
