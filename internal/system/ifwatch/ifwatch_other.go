//go:build !linux

package ifwatch

import (
	"context"
	"net"
	"net/netip"
	"time"
)

func interfaces() ([]net.Interface, error) { return net.Interfaces() }

func addresses(ifaces []net.Interface) (map[int][]netip.Prefix, error) {
	addrs := map[int][]netip.Prefix{}
	for _, iface := range ifaces {
		found, err := iface.Addrs()
		if err != nil {
			return nil, err
		}
		for _, addr := range found {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				addrs[iface.Index] = append(addrs[iface.Index], prefix)
			}
		}
	}
	return addrs, nil
}

// Watch signals on the channel when an interface may have changed, until ctx
// ends. Here that is every few seconds.
func Watch(ctx context.Context) (<-chan struct{}, error) {
	changed := make(chan struct{})
	go func() {
		for tick := time.Tick(3 * time.Second); ctx.Err() == nil; <-tick {
			select {
			case changed <- struct{}{}:
			case <-ctx.Done():
			}
		}
	}()
	return changed, nil
}
