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
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/wire"
)

// A printer is one service of a device that prints.
type printer struct {
	label     string
	endpoints []netip.AddrPort
}

// tryPrinters connects to the first few among services.
func tryPrinters(ctx context.Context, services []catalog.Summary) []finding {
	return inParallel(printersAmong(services), func(p printer) finding { return judgePrinter(p, connect(ctx, p.endpoints)) })
}

// printersAmong returns the first few.
func printersAmong(services []catalog.Summary) (printers []printer) {
	const mostPrinters, mostAddresses = 8, 4
	for _, serviceType := range printerTypes {
		for _, s := range services {
			endpoints := endpointsOf(s)
			if s.Type != serviceType || len(endpoints) == 0 {
				continue
			}
			isSame := func(p printer) bool { return p.endpoints[0].Addr() == endpoints[0].Addr() }
			if !slices.ContainsFunc(printers, isSame) && len(printers) < mostPrinters {
				printers = append(printers, printer{label(s), endpoints[:min(len(endpoints), mostAddresses)]})
			}
		}
	}
	return printers
}

// connect returns the outcome for each endpoint. It sends no data.
func connect(ctx context.Context, endpoints []netip.AddrPort) []error {
	// That is three SYNs, and time for a router to give up on ARP.
	dialer := net.Dialer{Timeout: 5 * time.Second}
	return inParallel(endpoints, func(endpoint netip.AddrPort) error {
		conn, err := dialer.DialContext(ctx, "tcp", endpoint.String())
		if err == nil {
			_ = conn.Close()
		}
		if errors.Is(err, syscall.ECONNREFUSED) && isResetBeyondRouter(ctx, &dialer, endpoint) {
			return errPortClosed
		}
		return err
	})
}

var errPortClosed = errors.New("the port is closed")

// isResetBeyondRouter tells a closed port from a router that rejects, which look
// the same to a socket. The router sends ICMP, or forges a reset whose TTL is
// still an initial value. It needs a raw socket, and is false without one.
func isResetBeyondRouter(ctx context.Context, dialer *net.Dialer, endpoint netip.AddrPort) bool {
	raw, err := dialer.DialContext(ctx, "ip4:tcp", endpoint.Addr().String())
	if err != nil {
		return false
	}
	defer raw.Close()
	if conn, err := dialer.DialContext(ctx, "tcp", endpoint.String()); err == nil {
		_ = conn.Close()
	}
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

func judgePrinter(p printer, outcomes []error) finding {
	const step = "printer"
	if i := slices.Index(outcomes, nil); i >= 0 {
		return ok(step, fmt.Sprintf("%s accepts connections at %s", p.label, p.endpoints[i]))
	}
	endpoint, err := p.endpoints[0], outcomes[0]
	family := "ip"
	if endpoint.Addr().Is6() {
		family = "ip6"
	}
	what := fmt.Sprintf("%s is listed, but a connection to %s ", p.label, endpoint)
	allow := fmt.Sprintf("let it through the firewall between the networks; in nftables' forward chain on the router: %s daddr %s tcp dport %d accept",
		family, endpoint.Addr(), endpoint.Port())
	switch {
	case errors.Is(err, errPortClosed):
		return note(step, what+"passes the router and is then refused: printing is switched off on the printer, or a second firewall rejects it")
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return fault(step, what+"is dropped", allow+"; if that is there, check the printer's default gateway, and across WireGuard, AllowedIPs at both ends")
	case errors.Is(err, syscall.ECONNREFUSED):
		return fault(step, what+"is rejected", allow+"; if that is there, the printer has closed the port")
	case errors.Is(err, syscall.EHOSTUNREACH), errors.Is(err, os.ErrPermission):
		return fault(step, what+"is rejected", allow+"; if that is there, check that the printer is on")
	case errors.Is(err, syscall.ENETUNREACH):
		return fault(step, what+"has no route", "give this machine a route to the printer's network; if it has one, "+allow)
	}
	return fault(step, what+"fails: "+wire.Printable(err.Error()), allow)
}
