//go:build !linux

package doctor

import (
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// tap sees nothing here, which leaves the looped-back query as the only test.
func tap(ifwatch.Interface, packetFilter) (stop func() map[netip.Addr]bool) {
	return func() map[netip.Addr]bool { return nil }
}

type packetFilter struct{}

var mdnsHeaders packetFilter

func acceptances(uint16) packetFilter { return packetFilter{} }
