package inventory

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/wire"
)

// A record can name any address, so a firewall opens only one that is tied to whoever
// gave the record: it is the sender's, or answers with the sender's MAC.

// maxSpeakers is how many MACs are remembered for one record.
const maxSpeakers = 4

// Guard is how an inventory keeps a firewall, and the memory of sleepers, in line with its devices.
type Guard struct {
	Provenance func(wire.Record) source.Provenance
	// Firewall may be nil. If not, Openings returns those that a device is due.
	Firewall opening.Firewall
	Openings func(*Device) []opening.Opening
	// Sleepers may be nil.
	Sleepers *Sleepers
}

// Ties say which of a device's addresses are really its own. They are zero without a [Guard].
type Ties struct {
	// Own are tied to their address records.
	Own []netip.Addr
	// Selves has, for each of Own, what its holder says of itself. Any neighbour can add
	// a name or an address to a device, and so make it match a filter.
	Selves map[netip.Addr]*access.Device
	// Served has, for each of the device's Services, those of Own that are tied to its SRV.
	Served [][]netip.Addr
	srvs   map[wire.Key]bool
	// isComplete is set when all the MACs that could tie more have been asked for.
	isComplete bool
}

// IsOpened reports whether the firewall has all that an address or SRV of d is due.
func (d *Device) IsOpened(r wire.Record) bool {
	if addr, isAddress := r.Addr(); isAddress {
		return d.isComplete && slices.Contains(d.Addrs, addr)
	}
	return d.isComplete && d.srvs[r.Key()]
}

// A witness is what is known of who gave one record.
type witness struct {
	source.Provenance
	// speakers are the MACs that its senders have had. A device that moves to
	// another address does not give its SRV again.
	speakers []string
}

// presentSenders leaves out an address that the record's giver may have left to another host.
func (w witness) presentSenders() []netip.Addr {
	if len(w.speakers) > 0 && len(w.Senders) > 1 {
		return w.Senders[len(w.Senders)-1:]
	}
	return w.Senders
}

// hearWitnesses asks who gave each of h's addresses, SRVs and TXTs.
func (h *host) hearWitnesses(guard *Guard) {
	if guard == nil {
		h.witnesses, h.namers = nil, nil
		return
	}
	former, records := h.witnesses, slices.Clone(h.addresses())
	for _, s := range h.services {
		records = append(records, s.SRV, s.TXT)
	}
	h.witnesses = make(map[wire.Key]witness, len(records))
	for _, r := range records {
		if r.Type == 0 {
			continue
		}
		w := witness{guard.Provenance(r), former[r.Key()].speakers}
		if !w.IsDeclared && len(w.Senders) == 0 { // it has just left the cache
			w = former[r.Key()]
		}
		for _, mac := range h.macsAt(w.presentSenders()) {
			if !slices.Contains(w.speakers, mac) && len(w.speakers) < maxSpeakers {
				w.speakers = append(w.speakers, mac)
			}
		}
		h.witnesses[r.Key()] = w
	}
}

// updateNamers notes who gave each of d's names, some of which outlast their records.
func (h *host) updateNamers(d *Device) {
	namers := make(map[string][]witness, len(d.Names))
	note := func(r wire.Record, names ...string) {
		for _, name := range names {
			namers[name] = append(namers[name], h.witnesses[r.Key()])
		}
	}
	for _, s := range d.Services {
		instance, _, _ := s.Parts()
		note(s.SRV, instance, shownName(s))
		note(s.TXT, namesIn(s.TXT)...)
	}
	for _, name := range d.Names {
		if namers[name] == nil {
			namers[name] = h.namers[name]
		}
	}
	h.namers = namers
}

// A tying works out one host's Ties.
type tying struct {
	*host
	zone *Zone
	Ties
}

func (h *host) tie(d *Device, zone *Zone) Ties {
	if zone.Guard == nil {
		return Ties{}
	}
	h.updateNamers(d)
	h.isPartlyTied = false
	t := tying{h, zone, Ties{Selves: map[netip.Addr]*access.Device{}, srvs: map[wire.Key]bool{}, isComplete: true}}
	for _, r := range h.addresses() {
		if addr, _ := r.Addr(); t.Selves[addr] == nil && t.isTied(h.witnesses[r.Key()], addr) {
			t.Own, t.Selves[addr] = append(t.Own, addr), t.self(d, addr)
		}
	}
	for _, s := range d.Services {
		w := h.witnesses[s.SRV.Key()]
		t.srvs[s.SRV.Key()] = true
		t.Served = append(t.Served, slices.DeleteFunc(slices.Clone(t.Own), func(addr netip.Addr) bool { return !t.isTied(w, addr) }))
	}
	return t.Ties
}

func (t *tying) isTied(w witness, addr netip.Addr) bool {
	switch {
	case w.IsDeclared:
		return true
	case addr.IsLinkLocalUnicast() || !t.zone.isOnLink(addr) || len(w.Senders) == 0:
		return false
	case slices.Contains(w.presentSenders(), addr), slices.Contains(w.speakers, t.macs[addr]):
		return true
	case slices.Contains(w.Senders, addr) && t.macs[addr] == "": // no other host has it
		return true
	}
	t.isPartlyTied = true
	t.await(addr)
	t.await(w.Senders...)
	return false
}

// await notes that the MACs of some addresses could tie more.
func (t *tying) await(addrs ...netip.Addr) {
	if t.zone.FindMACs != nil && slices.ContainsFunc(addrs, t.isUntried) {
		t.isComplete = false
	}
}

// self returns d without what others than the holder of addr have said of it.
func (t *tying) self(d *Device, addr netip.Addr) *access.Device {
	self, mac := d.Device, t.macs[addr]
	self.Names = slices.DeleteFunc(slices.Clone(d.Names), func(name string) bool {
		return !slices.ContainsFunc(t.namers[name], func(w witness) bool { return t.isTied(w, addr) })
	})
	self.Addrs = slices.DeleteFunc(slices.Clone(d.Addrs), func(other netip.Addr) bool {
		isDeclared := t.witnesses[wire.NewAddress(d.HostName, 0, other).Key()].IsDeclared
		if other == addr || isDeclared {
			return false
		}
		if t.zone.isOnLink(other) && t.zone.isOnLink(addr) {
			t.await(addr, other)
		}
		return mac == "" || t.macs[other] != mac
	})
	self.MACs = slices.DeleteFunc(slices.Clone(d.MACs), func(other string) bool { return other != mac })
	self.Matched = new(sync.Map)
	return &self
}

// reopen notes how h's openings must change for it to be d, which is nil if it has gone.
func (a *assembly) reopen(h *host, d *Device) {
	var due []opening.Opening
	if d != nil && a.zone.Guard != nil && a.zone.Guard.Firewall != nil {
		due, a.firewall = a.zone.Guard.Openings(d), a.zone.Guard.Firewall
	}
	if !slices.Equal(due, h.openings) {
		a.opened, a.closed, h.openings = append(a.opened, due...), append(a.closed, h.openings...), due
	}
}

// changeFirewall returns when the firewall has what reopen has noted.
func (a *assembly) changeFirewall() {
	if len(a.opened)+len(a.closed) > 0 {
		a.firewall.Change(a.opened, a.closed)
	}
	a.opened, a.closed = nil, nil
}

func (a *assembly) closeAll() {
	for _, h := range a.hosts {
		a.reopen(h, nil)
	}
	a.changeFirewall()
}
