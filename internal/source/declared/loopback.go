package declared

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/source/ipp"
)

// This file is about printers on the proxy's own machine, such as a CUPS server at localhost.

// ErrConfined says why clients get no address for such a printer.
var ErrConfined = errors.New("it listens only on loopback, so no other machine can reach it")

// ConfinedRemedy says what to do about it.
const ConfinedRemedy = `have it listen on the clients' network; for CUPS, run "cupsctl --share-printers"`

// describe replaces a loopback address with those of this machine at which the
// same port is open. The bridge gives each client the one on its network.
func describe(ctx context.Context, t ipp.Target) (ipp.Description, error) {
	d, err := ipp.Describe(ctx, t)
	if err != nil || !d.OnLoopback || len(d.Queues) == 0 {
		return d, err
	}
	open := ownAddressesWith(ctx, d.Queues[0].Port)
	// Every network has IPv4 if any has, and an AAAA from another network would only mislead.
	if slices.ContainsFunc(open, netip.Addr.Is4) {
		open = slices.DeleteFunc(open, netip.Addr.Is6)
	}
	if len(open) > 0 {
		d.Addresses, d.OnLoopback = open, false
	}
	return d, nil
}

func onlyOnLoopback(d ipp.Description) bool { return d.OnLoopback && len(d.Queues) > 0 }

func ownAddressesWith(ctx context.Context, port uint16) []netip.Addr {
	own, _ := net.InterfaceAddrs() // without them, none is open
	open := make([]netip.Addr, len(own))
	var probes sync.WaitGroup
	for i, a := range own {
		prefix, _ := netip.ParsePrefix(a.String())
		if !prefix.Addr().IsGlobalUnicast() {
			continue
		}
		probes.Go(func() {
			probe := Service{Addresses: []netip.Addr{prefix.Addr()}, Port: port}
			if probe.connect(ctx) == nil {
				open[i] = prefix.Addr()
			}
		})
	}
	probes.Wait()
	slices.SortFunc(open, netip.Addr.Compare)
	return slices.DeleteFunc(slices.Compact(open), func(addr netip.Addr) bool { return !addr.IsValid() })
}
