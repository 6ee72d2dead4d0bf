package pushserver

import (
	"net/netip"
	"sync"

	"github.com/sdproxy/sdproxy/lookup"
)

const (
	// reserveDivisor gives the part of a total that is kept for addresses that
	// hold few. One address, such as a hub's, may have all the rest.
	reserveDivisor = 8
	// networkRatio is how many times what is still free an IPv6 /64 may hold. It
	// may be one host with many addresses, but also a whole VLAN, so it gets
	// more than an address does: fifteen sixteenths, if it is alone.
	networkRatio = 15
)

// A share says how a total is divided among clients.
type share struct {
	total int
	each  int // the most for one address
	few   int // an address that holds fewer may use the reserve
}

func (l *Limits) sessionShare() share {
	if l.SessionsPerAddress >= l.Sessions { // one address is meant to have them all
		return share{total: l.Sessions, each: l.Sessions, few: l.Sessions}
	}
	return share{total: l.Sessions, each: l.SessionsPerAddress, few: 16}
}

func (l *Limits) handshakeShare() share {
	return share{total: l.Handshakes, each: l.Handshakes, few: 2}
}

func (l *Limits) subscriptionShare() share {
	return share{total: l.TotalSubscriptions, each: l.TotalSubscriptions, few: 256}
}

func (l *Limits) queryShare() share {
	return share{total: l.Queries, each: max(1, l.Queries/4), few: 64}
}

// shedShare is for sessions that are over a limit and being told so.
var shedShare = share{total: 1024, each: 256, few: 2}

// holder returns the address under which a client is counted. The same
// link-local address is another host on another interface.
func holder(client lookup.Client) netip.Addr {
	addr := client.Subnet.Addr()
	if addr.IsLinkLocalUnicast() {
		return addr.WithZone(client.Interface)
	}
	return addr
}

// networkOf names the addresses that a host at addr could give itself.
func networkOf(addr netip.Addr) netip.Addr {
	if !addr.Is6() {
		return addr
	}
	network, _ := addr.Prefix(64)
	return network.Addr().WithZone(addr.Zone())
}

// A quota counts something in all, by address and by IPv6 network.
type quota struct {
	mu                   sync.Mutex
	total                int
	byAddress, byNetwork tally
}

func (q *quota) take(addr netip.Addr, s share) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.fits(addr, s) {
		return false
	}
	q.add(addr, 1)
	return true
}

func (q *quota) release(addr netip.Addr) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.add(addr, -1)
}

func (q *quota) hasRoom(addr netip.Addr, s share) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.fits(addr, s)
}

func (q *quota) used() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total
}

func (q *quota) fits(addr netip.Addr, s share) bool {
	free, held := s.total-q.total, q.byAddress[addr]
	switch {
	case free <= 0, held >= s.each:
		return false
	case free > s.total/reserveDivisor:
		return true
	}
	return held < s.few && q.byNetwork[networkOf(addr)] < max(s.few, networkRatio*free)
}

func (q *quota) add(addr netip.Addr, n int) {
	if q.byAddress == nil {
		q.byAddress, q.byNetwork = tally{}, tally{}
	}
	q.total += n
	q.byAddress.add(addr, n)
	if addr.Is6() {
		q.byNetwork.add(networkOf(addr), n)
	}
}

// A tally has no entry for a count of zero.
type tally map[netip.Addr]int

func (t tally) add(addr netip.Addr, n int) {
	t[addr] += n
	if t[addr] == 0 {
		delete(t, addr)
	}
}
