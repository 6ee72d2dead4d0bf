package bridge

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// lookFor is how long surveys go on after the last Look.
const lookFor = 15 * time.Second

// surveying is the purpose of the one client from which nothing is hidden, not even
// what is unusable. No client can state it.
const surveying = ^lookup.Purpose(0)

var surveyor = lookup.Client{Role: lookup.Operator, Purpose: surveying}

// A survey is a zone's running inventory. There is one while a rule filters the
// zone's devices, opens the firewall or wakes some, or someone looks, and it outlasts reloads.
type survey struct {
	*inventory.Inventory
	hostDomain wire.Name
	stop       context.CancelFunc
	// entries are those whose visibility depends on a subject's device.
	entries map[inventory.Subject]map[*entry]struct{}
}

// Look has every zone's devices followed for a while.
func (b *Bridge) Look() {
	b.mu.Lock()
	defer b.publishAndUnlock()
	b.lookedAt = time.Now()
	b.tendSurveys()
	if b.lookTimer == nil {
		b.lookTimer = time.AfterFunc(lookFor, func() {
			b.mu.Lock()
			defer b.publishAndUnlock()
			b.tendSurveys()
		})
	}
	b.lookTimer.Reset(lookFor)
	// Many devices do not list their types.
	b.layout.eachInUse(func(o *origin, s inventory.Subject) { b.surveys[o.Domain.Fold()].Want(s) })
}

// Inventories returns those of the zones whose devices are being followed.
func (b *Bridge) Inventories() (inventories []*inventory.Inventory) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, s := range b.surveys {
		inventories = append(inventories, s.Inventory)
	}
	return inventories
}

// tendSurveys runs just the surveys that are needed.
func (b *Bridge) tendSurveys() {
	isLookedAt := time.Since(b.lookedAt) < lookFor
	needed := map[wire.Name]*origin{}
	for _, z := range b.layout.Zones {
		if o := b.layout.zones[z.Domain.Fold()].origin; isLookedAt || o.needsSurvey() {
			needed[z.Domain.Fold()] = o
		}
	}
	for domain, s := range b.surveys {
		if o := needed[domain]; o == nil || !o.HostDomain.Equal(s.hostDomain) {
			s.stop()
			delete(b.surveys, domain)
		}
	}
	for domain, o := range needed {
		if b.surveys[domain] == nil {
			b.surveys[domain] = b.startSurvey(o)
		}
	}
}

func (b *Bridge) configureSurveys() {
	b.tendSurveys()
	for domain, s := range b.surveys {
		s.Configure(b.layout.surveyed(b.layout.zones[domain].origin))
	}
}

func (b *Bridge) stopSurveys() {
	for _, s := range b.surveys {
		s.stop()
	}
	if b.lookTimer != nil {
		b.lookTimer.Stop()
	}
}

func (o *origin) needsSurvey() bool {
	return o.filtersDevices() || o.opensFirewall() || o.wakesByDevice()
}

func (o *origin) filtersDevices() bool {
	return slices.ContainsFunc(o.rules, func(r access.Rule) bool { return r.FiltersDevices() })
}

func (b *Bridge) startSurvey(o *origin) *survey {
	ctx, stop := context.WithCancel(context.Background())
	s := &survey{inventory.New(b.layout.surveyed(o)), o.HostDomain, stop, map[inventory.Subject]map[*entry]struct{}{}}
	review := func(subjects []inventory.Subject) {
		b.mu.Lock()
		defer b.publishAndUnlock()
		s.review(subjects)
	}
	b.surveyors.Go(func() { s.Run(ctx, surveySource{b}, surveyor, review) })
	return s
}

func (l *layout) surveyed(o *origin) inventory.Zone {
	z := inventory.Zone{
		Domain: o.Domain, HostDomain: o.HostDomain, IsRemote: o.Remote, Subnets: o.Subnets,
		Types: slices.Clone(l.Survey.Types), Note: l.Survey.Note, Guard: l.guardOf(o),
	}
	z.NeedsMACs = z.Guard != nil
	for _, r := range o.rules {
		z.Types = slices.Concat(z.Types, r.Services, r.DenyServices, r.SSDP)
		z.NeedsMACs = z.NeedsMACs || slices.ContainsFunc(slices.Concat(r.Devices, r.DenyDevices), access.IsMAC)
		z.DeniesIPv4 = z.DeniesIPv4 || slices.ContainsFunc(r.DenyDevices, access.IsIPv4)
	}
	if find := l.Survey.FindMACs; find != nil && o.Interface != "" {
		z.FindMACs = func(ctx context.Context, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr {
			return find(ctx, o.Interface, addrs)
		}
	}
	return z
}

// A surveySource is the bridge as an inventory uses it.
type surveySource struct{ *Bridge }

func (s surveySource) Ask(list wire.Name) (due time.Time) {
	s.mu.Lock()
	defer s.publishAndUnlock()
	if v := s.layout.followed(wire.Question{Name: list, Type: dns.TypePTR}, surveyor); v != nil {
		due = v.askAfresh(s.layout.partyOf(surveyor))
	}
	return due
}

func (s surveySource) IsAsking(list wire.Name) bool {
	s.mu.Lock()
	defer s.publishAndUnlock()
	v := s.layout.followed(wire.Question{Name: list, Type: dns.TypePTR}, surveyor)
	return v != nil && v.hasQueryToCome()
}
