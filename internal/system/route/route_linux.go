package route

import (
	"net"
	"net/netip"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"
)

// lookUp follows policy rules too, on which wg-quick and Tailscale rely.
func lookUp(addr netip.Addr) (string, error) {
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close() }()
	request := &rtnetlink.RouteMessage{Family: unix.AF_INET6, DstLength: uint8(addr.BitLen()), Attributes: rtnetlink.RouteAttributes{Dst: addr.AsSlice()}}
	if addr.Is4() {
		request.Family = unix.AF_INET
	}
	routes, err := conn.Route.Get(request)
	if err != nil {
		return "", err
	} else if len(routes) == 0 {
		return "", ErrNone
	}
	iface, err := net.InterfaceByIndex(int(routes[0].Attributes.OutIface))
	if err != nil {
		return "", err
	}
	return iface.Name, nil
}
