package doctor

import (
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/nftset"
)

func TestOnlyAnUnusedSetWithElementsIsAWarning(t *testing.T) {
	for elements, want := range []string{"elements now: 2", "uses sdproxy_devices4,"} {
		findings := judgeSets([]status.FirewallSet{
			{Table: "ip home", Name: nftset.Ports4, Elements: 2},
			{Table: "ip home", Name: nftset.Devices4, Elements: elements, Unused: true},
		})
		if len(findings) != 1 || !strings.Contains(findings[0].what, want) {
			t.Errorf("with %d elements: got %v, want %q", elements, findings, want)
		}
	}
}
