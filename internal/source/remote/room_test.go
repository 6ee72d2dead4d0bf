package remote

import (
	"net/netip"
	"testing"

	"github.com/sdproxy/sdproxy/internal/fair"
)

func TestALargeSiteFitsAndLeavesRoom(t *testing.T) {
	const site = 100 * (1 + 100*4) // the questions of docs/reference/sites.md
	r := room{size: DefaultRoom}
	fill := func(address string) (held int) {
		for asker := (fair.Party{Addr: netip.MustParseAddr(address)}); r.admits(asker); held++ {
			r.held.Add(asker)
		}
		return held
	}
	if held := fill("10.0.0.1"); held < site {
		t.Errorf("the first client gets only %d", held)
	}
	if held := fill("10.0.0.2"); held < site/2 {
		t.Errorf("the second client gets only %d", held)
	}
}
