package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

// WireGuard drops in silence what a route sends it and AllowedIPs lacks.
func TestADroppedConnectionMayBeTheTunnelsDoing(t *testing.T) {
	p := printer{label: "Office", endpoints: []netip.AddrPort{netip.MustParseAddrPort("192.168.1.7:631")}}
	if got := fmt.Sprint(judgePrinter(p, []error{context.DeadlineExceeded})); !strings.Contains(got, "AllowedIPs") {
		t.Errorf("got %s", got)
	}
}
