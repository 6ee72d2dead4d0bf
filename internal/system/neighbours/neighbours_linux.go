package neighbours

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

const (
	// maxUnknown keeps a call from filling the kernel's table, of 1,024 by default.
	maxUnknown = 128
	maxStale   = 1024

	// staleLimit is how long after its confirmation an entry is believed. The
	// kernel may keep one for ever.
	staleLimit = 5 * time.Minute
	clockTick  = 10 * time.Millisecond // USER_HZ

	// The pauses between readings double, and add up to a second.
	firstPause, lastPause = 4 * time.Millisecond, 512 * time.Millisecond
)

func find(ctx context.Context, name string, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr {
	ifaces, _ := ifwatch.List()
	i := slices.IndexFunc(ifaces, func(iface ifwatch.Interface) bool { return iface.Name == name })
	if i < 0 || ifaces[i].HardwareAddr == nil {
		return nil
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return nil
	}
	defer func() { _ = conn.Close() }()
	l := link{conn, ifaces[i]}

	known, staleMACs := l.read()
	var unknown, stale, hurried []netip.Addr
	for _, addr := range slices.Compact(slices.SortedFunc(slices.Values(addrs), netip.Addr.Compare)) {
		switch {
		case staleMACs[addr] != nil && known[addr] == nil && l.probe(addr, staleMACs[addr]):
			hurried = append(hurried, addr)
		case staleMACs[addr] != nil:
			stale = append(stale, addr)
		case known[addr] == nil && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast()):
			unknown = append(unknown, addr)
		}
	}
	l.solicit(sample(stale, maxStale))
	awaited := slices.Concat(hurried, l.solicit(sample(unknown, maxUnknown)))
	for pause := firstPause; pause <= lastPause && len(awaited) > 0; pause *= 2 {
		select {
		case <-ctx.Done():
			return known
		case <-time.After(pause):
		}
		known, _ = l.read()
		awaited = slices.DeleteFunc(awaited, func(addr netip.Addr) bool { return known[addr] != nil })
	}
	return known
}

// sample picks at random, so that addresses which never answer cannot keep the
// others from their turn.
func sample(addrs []netip.Addr, most int) []netip.Addr {
	rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
	return addrs[:min(len(addrs), most)]
}

// A link is an interface, and the way to the kernel's tables.
type link struct {
	conn *rtnetlink.Conn
	ifwatch.Interface
}

// read returns the MACs that can be believed, and those that the kernel would check
// if they were used.
func (l link) read() (known, stale map[netip.Addr]net.HardwareAddr) {
	known, stale = map[netip.Addr]net.HardwareAddr{}, map[netip.Addr]net.HardwareAddr{}
	entries, _ := l.conn.Neigh.List() // a failure leaves every address unknown
	for _, entry := range entries {
		if int(entry.Index) != l.Index || entry.Attributes == nil {
			continue
		}
		addr, _ := netip.AddrFromSlice(entry.Attributes.Address)
		if entry.State == unix.NUD_STALE {
			stale[addr] = entry.Attributes.LLAddress
		}
		if isBelieved(entry) {
			known[addr] = entry.Attributes.LLAddress
		}
	}
	for _, own := range l.Addrs {
		known[own.Addr()] = l.HardwareAddr
	}
	return known, stale
}

func isBelieved(entry rtnetlink.NeighMessage) bool {
	switch entry.State {
	case unix.NUD_PERMANENT, unix.NUD_REACHABLE:
		return true
	case unix.NUD_STALE, unix.NUD_DELAY, unix.NUD_PROBE:
		ages := entry.Attributes.CacheInfo
		return ages != nil && time.Duration(ages.Confirmed)*clockTick <= staleLimit
	default:
		return false
	}
}
