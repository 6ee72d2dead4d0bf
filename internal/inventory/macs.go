package inventory

import (
	"cmp"
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/access"
)

const (
	// maxBatch keeps the probes for MACs from filling the kernel's table.
	maxBatch = 128
	// maxUnneeded is how many hosts may have theirs found only to be listed.
	maxUnneeded = 256
	// maxRetry is how soon it is noticed that an address has passed to another MAC.
	maxRetry = time.Minute
)

// A location is which MACs answer for a host's addresses, and for those that speak for it.
type location struct {
	// macs has "" for an address that has not answered.
	macs    map[netip.Addr]string
	triedAt time.Time
	retryIn time.Duration
}

// A finder finds MACs, one batch at a time and off the inventory's goroutine.
type finder struct {
	found chan map[netip.Addr]net.HardwareAddr
	batch map[*host][]netip.Addr // nil between two
}

func newFinder() *finder { return &finder{found: make(chan map[netip.Addr]net.HardwareAddr, 1)} }

func (z *Zone) isOnLink(addr netip.Addr) bool {
	return addr.IsLinkLocalUnicast() || slices.ContainsFunc(z.Subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// neighbours returns h's addresses on the link, and those from which its services came.
func (h *host) neighbours(zone *Zone) (own, senders []netip.Addr) {
	for _, s := range h.services {
		if sender := s.Sender.WithZone(""); sender.IsValid() && !slices.Contains(senders, sender) {
			senders = append(senders, sender)
		}
	}
	// With no subnet to go by, only ARP can tell where a device's IPv4 address is.
	triesAny := len(senders) > 0 && !slices.ContainsFunc(zone.Subnets, isIPv4Subnet)
	mayBeOnLink := func(addr netip.Addr) bool { return zone.isOnLink(addr) || triesAny && addr.Is4() }
	return slices.DeleteFunc(addrsOf(h.addresses()), func(addr netip.Addr) bool { return !mayBeOnLink(addr) }), senders
}

func isIPv4Subnet(p netip.Prefix) bool { return p.Addr().Is4() && !p.IsSingleIP() }

func (f *finder) find(ctx context.Context, a *assembly) {
	zone := a.zone
	if zone.FindMACs == nil || !zone.NeedsMACs && len(a.hosts) > maxUnneeded {
		clear(a.unlocated)
	}
	if f.batch != nil {
		return
	}
	var addrs []netip.Addr
	batch := map[*host][]netip.Addr{}
	for h := range a.unlocated {
		delete(a.unlocated, h)
		all := slices.Concat(h.neighbours(zone))
		for _, w := range h.witnesses {
			all = append(all, w.Senders...)
		}
		slices.SortFunc(all, netip.Addr.Compare)
		all = slices.Compact(all)
		if slices.ContainsFunc(all, h.isUntried) || h.isDueForRetry() {
			batch[h], addrs = all, append(addrs, all...)
		}
		if len(addrs) >= maxBatch {
			break
		}
	}
	if len(addrs) > 0 {
		f.batch = batch
		go func() { f.found <- zone.FindMACs(ctx, addrs) }()
	}
}

func (f *finder) apply(a *assembly, found map[netip.Addr]net.HardwareAddr) {
	for h, addrs := range f.batch {
		if h.arrived.IsZero() {
			continue
		}
		if slices.ContainsFunc(addrs, h.isUntried) { // a new address may be slow to answer
			h.retryIn = 0
		}
		former := h.macs
		h.macs, h.triedAt, h.retryIn = map[netip.Addr]string{}, time.Now(), min(2*h.retryIn+time.Second, maxRetry)
		for _, addr := range addrs {
			h.macs[addr] = cmp.Or(found[addr].String(), former[addr]) // a device may doze
		}
		a.unlocated[h] = struct{}{} // it may have a new address by now
		if h.isPartlyTied || !maps.Equal(h.macs, former) {
			a.touch(h)
		}
	}
	f.batch = nil
}

func (l *location) isUntried(addr netip.Addr) bool {
	_, isTried := l.macs[addr]
	return !isTried
}

func (l *location) isDueForRetry() bool { return l.retryIn > 0 && time.Since(l.triedAt) >= l.retryIn }

func (a *assembly) retryMACs() {
	for _, h := range a.hosts {
		if a.zone.NeedsMACs && h.isDueForRetry() {
			a.unlocated[h] = struct{}{}
		}
	}
}

func (l *location) macsAt(addrs []netip.Addr) (macs []string) {
	for _, addr := range addrs {
		if mac := l.macs[addr]; mac != "" {
			macs = append(macs, mac)
		}
	}
	return distinct(macs)
}

func (h *host) describeMACs(d *access.Device, zone *Zone) {
	own, senders := h.neighbours(zone)
	claimed, speaking := h.macsAt(own), h.macsAt(senders)
	for _, mac := range distinct(slices.Concat(claimed, speaking)) {
		// With several, one may be a neighbour's whose address it has added to its own.
		if slices.Contains(claimed, mac) && (len(claimed) == 1 || slices.Contains(speaking, mac)) {
			d.MACs = append(d.MACs, mac)
		} else {
			d.OtherMACs = append(d.OtherMACs, mac)
		}
	}
	isDeclared := len(h.services) > 0 && len(senders) == 0
	switch {
	case zone.IsRemote:
		d.LacksMAC = true
	case len(own) > 0:
		d.LacksMAC = len(claimed) == 0
	default:
		d.LacksMAC = !isDeclared && len(speaking) == 0
	}
}
