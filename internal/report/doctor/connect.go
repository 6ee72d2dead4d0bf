package doctor

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// A listener is a service that takes TCP connections.
type listener struct {
	label     string
	isPrinter bool
	endpoints []netip.AddrPort
}

const mostServices = 16

// tryServices connects to the first few among services.
func tryServices(ctx context.Context, services []catalog.Summary, ifaces []ifwatch.Interface) []finding {
	return inParallel(listenersAmong(services), func(l listener) finding {
		return l.judge(connect(ctx, l.endpoints), isNeighbour(ifaces, l.endpoints[0].Addr()))
	})
}

func isNeighbour(ifaces []ifwatch.Interface, addr netip.Addr) bool {
	return slices.ContainsFunc(ifaces, func(iface ifwatch.Interface) bool {
		return iface.CarriesMulticast() && slices.ContainsFunc(iface.Subnets(), func(p netip.Prefix) bool { return p.Contains(addr) })
	})
}

func usesTCP(s catalog.Summary) bool { return s.SSDP || strings.HasSuffix(dnssd.Fold(s.Type), "._tcp") }

// listenersAmong returns the first few. Printers come first, each by its best protocol alone.
func listenersAmong(services []catalog.Summary) (listeners []listener) {
	const mostAddresses = 4
	rank := func(s catalog.Summary) int {
		if i := slices.Index(printerTypes, s.Type); i >= 0 {
			return i
		}
		return len(printerTypes)
	}
	for _, s := range slices.SortedStableFunc(slices.Values(services), func(a, b catalog.Summary) int { return rank(a) - rank(b) }) {
		endpoints, isPrinter := endpointsOf(s), slices.Contains(printerTypes, s.Type)
		isSame := func(l listener) bool {
			return l.endpoints[0] == endpoints[0] || isPrinter && l.endpoints[0].Addr() == endpoints[0].Addr()
		}
		if usesTCP(s) && len(endpoints) > 0 && len(listeners) < mostServices && !slices.ContainsFunc(listeners, isSame) {
			listeners = append(listeners, listener{label(s), isPrinter, endpoints[:min(len(endpoints), mostAddresses)]})
		}
	}
	return listeners
}

// dialer allows for three SYNs, and time for a router to give up on ARP.
var dialer = net.Dialer{Timeout: 5 * time.Second}

// dial connects, and sends no data.
func dial(ctx context.Context, endpoint netip.AddrPort) error {
	conn, err := dialer.DialContext(ctx, "tcp", endpoint.String())
	if err == nil {
		_ = conn.Close()
	}
	return err
}

// connect returns the outcome for each endpoint.
func connect(ctx context.Context, endpoints []netip.AddrPort) []error {
	return inParallel(endpoints, func(endpoint netip.AddrPort) error {
		err := dial(ctx, endpoint)
		if errors.Is(err, syscall.ECONNREFUSED) && isResetBeyondRouter(ctx, endpoint) {
			return errPortClosed
		}
		return err
	})
}

var errPortClosed = errors.New("the port is closed")

// isResetBeyondRouter tells a closed port from a router that rejects, which look
// the same to a socket. The router sends ICMP, or forges a reset whose TTL is
// still an initial value. It needs a raw socket, and is false without one.
func isResetBeyondRouter(ctx context.Context, endpoint netip.AddrPort) bool {
	raw, err := dialer.DialContext(ctx, "ip4:tcp", endpoint.Addr().String())
	if err != nil {
		return false
	}
	defer raw.Close()
	_ = dial(ctx, endpoint) // for its reset
	_ = raw.SetReadDeadline(time.Now().Add(time.Second))
	const ttlAt, flagsAt, reset = 8, 13, 0x04
	packet := make([]byte, 128)
	for {
		n, err := raw.Read(packet) // with its IP header
		if err != nil {
			return false
		}
		segment := packet[min(n, 4*int(packet[0]&0x0f)):n]
		if len(segment) > flagsAt && binary.BigEndian.Uint16(segment) == endpoint.Port() && segment[flagsAt]&reset != 0 {
			return !slices.Contains([]byte{64, 128, 255}, packet[ttlAt])
		}
	}
}

// judge is told whether the listener is on one of this machine's own networks.
func (l listener) judge(outcomes []error, isNear bool) finding {
	step := "service"
	if l.isPrinter {
		step = "printer"
	}
	if i := slices.Index(outcomes, nil); i >= 0 {
		return ok(step, fmt.Sprintf("%s accepts connections at %s", l.label, l.endpoints[i]))
	}
	endpoint, err := l.endpoints[0], outcomes[0]
	family := "ip"
	if endpoint.Addr().Is6() {
		family = "ip6"
	}
	what := fmt.Sprintf("%s is listed, but a connection to %s ", l.label, endpoint)
	allow := fmt.Sprintf(`let it through the firewall between the networks, with open = "ports" on the share, `+
		"or in nftables' forward chain on the router: %s daddr %s tcp dport %d accept",
		family, endpoint.Addr(), endpoint.Port())
	switch {
	case isNear:
		return fault(step, what+"fails, though no router is in the way",
			fmt.Sprintf(`for a share with address = "self", publish the port (-p %[1]d:%[1]d) and let it through that machine's firewall`, endpoint.Port()))
	case errors.Is(err, errPortClosed):
		return note(step, what+"passes the router and is then refused: it is switched off on the device, or a second firewall rejects it")
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return fault(step, what+"is dropped", allow+"; if that is there, check the device's default gateway, and across WireGuard, AllowedIPs at both ends")
	case errors.Is(err, syscall.ECONNREFUSED):
		return fault(step, what+"is rejected", allow+"; if that is there, the device has closed the port")
	case errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, os.ErrPermission):
		return fault(step, what+"is rejected", allow+"; if that is there, check that the device is on")
	case errors.Is(err, syscall.ENETUNREACH):
		return fault(step, what+"has no route", "give this machine a route to the device's network; if it has one, "+allow)
	}
	return fault(step, what+"fails: "+wire.Printable(err.Error()), allow)
}
