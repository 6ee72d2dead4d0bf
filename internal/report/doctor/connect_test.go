package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/catalog"
)

// WireGuard drops in silence what a route sends it and AllowedIPs lacks.
func TestADroppedConnectionMayBeTheTunnelsDoing(t *testing.T) {
	l := listener{label: "Office", endpoints: []netip.AddrPort{netip.MustParseAddrPort("192.168.1.7:631")}}
	if got := fmt.Sprint(l.judge([]error{context.DeadlineExceeded}, false)); !strings.Contains(got, "AllowedIPs") {
		t.Errorf("got %s", got)
	}
}

func TestAnyTCPServiceIsTriedAfterThePrinters(t *testing.T) {
	addrs := []netip.Addr{netip.MustParseAddr("192.168.20.7")}
	services := []catalog.Summary{{Instance: "Lamp", Type: "_hap._udp", Port: 5683, Addresses: addrs}}
	for port := range uint16(100) {
		services = append(services, catalog.Summary{Instance: "TV", Type: "_googlecast._tcp", Port: 8009 + port/2, Addresses: addrs})
	}
	listeners := listenersAmong(append(services, catalog.Summary{Instance: "Office", Type: "_ipp._tcp", Port: 631, Addresses: addrs}))
	if len(listeners) != mostServices {
		t.Fatalf("tries %v", listeners)
	}
	expect(t, "ok printer Office", listeners[0].judge([]error{nil}, false))
	dropped := []error{context.DeadlineExceeded}
	expect(t, `FAIL service TV (_googlecast._tcp) is listed, but a connection to 192.168.20.7:8010 is dropped; `+
		`let it through the firewall between the networks, with open = "ports"`, listeners[2].judge(dropped, false))
	expect(t, "FAIL service TV (_googlecast._tcp) is listed, but a connection to 192.168.20.7:8009 fails, though no router", listeners[1].judge(dropped, true))
}
