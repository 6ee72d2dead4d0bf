package plan

import (
	"slices"
	"testing"
)

func TestRestrictionsReachTheServerAndRemoteZones(t *testing.T) {
	_, p := planOf(t, `deny = ["guest"];[[remote]];domain = "far.example";[[remote.rule]];clients = ["lan"]`, "")
	if !slices.Equal(p.Server.DenyInterfaces, []string{"guest"}) {
		t.Errorf("the server denies %v", p.Server.DenyInterfaces)
	}
	if rules := p.Bridge.Zones[0].Rules; len(rules) != 1 {
		t.Errorf("the remote has rules %v", rules)
	}
}
