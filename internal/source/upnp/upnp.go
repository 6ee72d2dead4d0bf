// Package upnp is a bridge source for the SSDP devices of one link. Like the link,
// it has its names in .local; package ssdp describes the records.
//
// A device here is the adverts that share a LOCATION, so one TV may be several. It is
// shown once it has had the time to give its types and its name. It goes at a
// byebye, or when it is in doubt and answers no search.
package upnp

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/wire"
)

var deviceLimit = fair.Limit{Total: 256, Each: 16, Few: 4}

const maxGateways = 256

// A Link is what a [Source] needs of its network.
type Link struct {
	// Search sends a datagram to the group, from [ssdp.SearchPort]. It must not block.
	Search func(data []byte) error
	// Fetch is from [FetcherOn], but for tests.
	Fetch Fetcher
}

// Stats counts what a [Source] has heard and done.
type Stats struct {
	// Devices are shown now.
	Devices int
	// Received counts all messages. These were dropped:
	Received, Oversized, Malformed, Disbelieved, Suppressed, OverLimit uint64
	Searches, FailedFetches                                            uint64
}

// A Source has the devices of one link. It is safe for concurrent use.
type Source struct {
	link Link

	mu            sync.Mutex
	subnets       []netip.Prefix
	reconfirmWait time.Duration
	devices       map[string]*device // by LOCATION
	room          fair.Quota
	gateways      map[netip.AddrPort]bool
	gatewayOrder  fair.Queue[netip.AddrPort]
	nodes         map[wire.Name]*node // by folded name
	searches      searches
	fetches       fair.Queue[*device]
	fetching      int
	stats         Stats
}

// New returns a source that believes nobody until it is configured.
func New(link Link) *Source {
	return &Source{link: link, devices: map[string]*device{}, gateways: map[netip.AddrPort]bool{}, nodes: map[wire.Name]*node{}}
}

// Configure gives the link's IPv4 subnets, which are none while it is down. Devices
// outside them go, and a new one is searched. A device has reconfirmWait to answer a RECONFIRM.
func (s *Source) Configure(subnets []netip.Prefix, reconfirmWait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	hasNewSubnet := slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return !slices.Contains(s.subnets, p) })
	s.subnets, s.reconfirmWait = subnets, reconfirmWait
	s.removeDevices(func(d *device) bool { return !s.isOnLink(d.at.Addr()) })
	if hasNewSubnet {
		s.sweepRepeatedly()
	}
}

// Close removes every device, and ends all searching and fetching.
func (s *Source) Close() { s.Configure(nil, 0) }

// Stats returns the counts so far.
func (s *Source) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	for _, d := range s.devices {
		if d.isShown() {
			stats.Devices++
		}
	}
	return stats
}

// Hear takes a datagram that came by the link's interface.
func (s *Source) Hear(data []byte, sender netip.Addr) {
	m, err := ssdp.Parse(data)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Received++
	switch {
	case errors.Is(err, ssdp.ErrOversized):
		s.stats.Oversized++
	case err != nil:
		s.stats.Malformed++
	case m.Kind == ssdp.Search:
	case !s.isOnLink(sender):
		s.stats.Disbelieved++
	case m.Kind == ssdp.Byebye:
		s.removeDevices(func(d *device) bool { return d.at.Addr() == sender && d.hasUUIDOf(m.Get("USN")) })
	default:
		s.hearAdvert(m.Kind, m.Advert(), sender)
	}
}

func (s *Source) hearAdvert(kind ssdp.Kind, a ssdp.Advert, sender netip.Addr) {
	if strings.EqualFold(a.Type, ssdp.All) { // some devices repeat the search's target
		a.Type = typeIn(a.USN)
	}
	at, isUsable := a.Location()
	switch {
	case !isUsable || at.Addr() != sender:
		s.stats.Disbelieved++
	case s.gateways[at] || ssdp.IsGateway(a.Type) || ssdp.IsGateway(a.USN):
		s.stats.Suppressed++
		s.suppress(at)
	default:
		d := s.deviceAt(a.Headers.Get("LOCATION"), at)
		if d == nil || !d.hear(kind, a) {
			s.stats.OverLimit++
		}
	}
}

// suppress is for good: a gateway's other UUIDs and types look like any device's.
func (s *Source) suppress(at netip.AddrPort) {
	if s.gateways[at] {
		return
	}
	s.gateways[at] = true
	s.gatewayOrder.Push(fair.Party{Addr: at.Addr()}, at)
	if s.gatewayOrder.Len() > maxGateways {
		delete(s.gateways, s.gatewayOrder.Shed())
	}
	s.removeDevices(func(d *device) bool { return d.at == at })
}

func (s *Source) removeDevices(isGone func(*device) bool) {
	for _, d := range s.devices {
		if isGone(d) {
			d.remove()
		}
	}
}

func (s *Source) isOnLink(addr netip.Addr) bool {
	return slices.ContainsFunc(s.subnets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// after calls f with the source locked.
func (s *Source) after(delay time.Duration, f func()) *time.Timer {
	return time.AfterFunc(delay, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		f()
	})
}
