// Package inventory follows everything in a zone, and assembles its devices. Device
// filters are judged by it, and the status page shows it.
package inventory

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A Source gives a zone's records with none hidden.
type Source interface {
	catalog.Subscriber
	// Ask has a followed list asked for afresh, and returns when that is due.
	Ask(list wire.Name) time.Time
	// IsAsking reports whether a query for a list waits for its turn.
	IsAsking(list wire.Name) bool
}

// A Zone says what an inventory is of.
type Zone struct {
	Domain, HostDomain wire.Name
	// Types are browsed even if no device lists them (RFC 6763 §9).
	Types []string
	// IsRemote is set if the devices are on another proxy's link.
	IsRemote bool
	Subnets  []netip.Prefix
	// FindMACs is nil without a link. It may take a second or two.
	FindMACs func(context.Context, []netip.Addr) map[netip.Addr]net.HardwareAddr
	// NeedsMACs is set if a filter has one or there is a Guard, and DeniesIPv4 if one denies such an address.
	NeedsMACs, DeniesIPv4 bool
	// Note, if not nil, is told of each service that appears or leaves.
	Note func(text string)
	// Guard is nil unless a share has the firewall opened, or wakes some devices. Its Firewall, if any, must always be the same.
	Guard *Guard
}

// A Subject is the folded name of a list, an instance or a host.
type Subject struct {
	Name  wire.Name
	Shape dnssd.Shape
}

// An Inventory is the devices of one zone. It is safe for concurrent use, and no
// method waits for its source.
type Inventory struct {
	// Began is when it started to follow the zone.
	Began time.Time

	wake chan struct{}

	mu      sync.Mutex
	zone    *Zone
	wanted  []Subject
	devices map[Subject]*Device
	version int64
}

// New returns an inventory that is empty until it runs.
func New(zone Zone) *Inventory {
	now := time.Now()
	return &Inventory{Began: now, wake: make(chan struct{}, 1), zone: &zone, devices: map[Subject]*Device{}, version: now.UnixNano()}
}

// Configure replaces the zone, whose domains must not change.
func (inv *Inventory) Configure(zone Zone) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	inv.zone = &zone
	inv.signal()
}

// Domain returns its zone's.
func (inv *Inventory) Domain() wire.Name {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	return inv.zone.Domain
}

// Want has a subject followed for as long as it exists, whether or not it is listed.
func (inv *Inventory) Want(s Subject) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	inv.wanted = append(inv.wanted, s)
	inv.signal()
}

func (inv *Inventory) signal() {
	select {
	case inv.wake <- struct{}{}:
	default:
	}
}

// DeviceOf returns the device of an instance or a host, or nil if it is not known.
func (inv *Inventory) DeviceOf(s Subject) *Device {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	return inv.devices[s]
}

// Devices returns them all, in no order.
func (inv *Inventory) Devices() []*Device {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	distinct := map[*Device]struct{}{}
	for _, d := range inv.devices {
		distinct[d] = struct{}{}
	}
	return slices.Collect(maps.Keys(distinct))
}

// Version grows whenever a device changes.
func (inv *Inventory) Version() int64 {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	return inv.version
}

// Run follows source as client until ctx ends. It calls changed with the subjects
// whose device has.
func (inv *Inventory) Run(ctx context.Context, source Source, client lookup.Client, changed func([]Subject)) {
	c := catalog.Of(source, client)
	defer c.Close()
	a := newAssembly(inv.Began)
	defer a.closeAll()
	held, hearing, macs := leases{catalog: c}, hearing{source: source}, newFinder()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-inv.wake:
		case <-c.Wake():
		case found := <-macs.found:
			macs.apply(a, found)
		case <-timer.C:
			held.endAbsent()
			hearing.advance(a, askable(c.Lists()))
			a.retryMACs()
			timer.Reset(hearing.pause())
		}
		zone, wanted := inv.takeOrders()
		if zone != a.zone {
			a.configure(zone)
			held.browse(zone)
		}
		held.seek(wanted)
		a.apply(c.Changes(), c.ChangedHosts())
		for h := range a.changed {
			h.hearWitnesses(zone.Guard)
		}
		macs.find(ctx, a)
		changes := a.takeChanges()
		a.changeFirewall()
		if subjects := inv.publish(changes); len(subjects) > 0 {
			changed(subjects)
		}
		if hearing.wakesFor(a) {
			timer.Reset(0)
		}
	}
}

func (inv *Inventory) takeOrders() (zone *Zone, wanted []Subject) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	wanted, inv.wanted = inv.wanted, nil
	return inv.zone, wanted
}

func (inv *Inventory) publish(changes map[Subject]*Device) []Subject {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	for subject, d := range changes {
		inv.version++
		if d == nil {
			delete(inv.devices, subject)
		} else {
			inv.devices[subject] = d
		}
	}
	return slices.Collect(maps.Keys(changes))
}

// askable leaves out the list of the lists that were heard, which no device has.
func askable(lists []wire.Name) []wire.Name {
	return slices.DeleteFunc(lists, func(list wire.Name) bool {
		domain, _ := dnssd.DomainOf(list)
		parsed, _ := dnssd.Parse(list, domain)
		return parsed.IsLists()
	})
}
