package inventory

import (
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/wire"
)

// A record can name any address, so a firewall opens only one that is tied to whoever
// gave the record: it is the sender's, or answers with the sender's MAC.

// maxSpeakers is how many MACs are remembered for one record.
const maxSpeakers = 4

// Guard is how an inventory keeps a firewall in line with its devices.
type Guard struct {
	Firewall   opening.Firewall
	Provenance func(wire.Record) source.Provenance
	// Openings returns those that a device is due.
	Openings func(*Device) []opening.Opening
}

// Ties say which of a device's addresses are really its own. They are zero without a [Guard].
type Ties struct {
	// Own are tied to their address records.
	Own []netip.Addr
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

// hearWitnesses asks who gave each of h's addresses and SRVs.
func (h *host) hearWitnesses(guard *Guard) {
	if guard == nil {
		h.witnesses = nil
		return
	}
	former, records := h.witnesses, slices.Clone(h.addresses())
	for _, s := range h.services {
		if s.SRV.Type != 0 {
			records = append(records, s.SRV)
		}
	}
	h.witnesses = make(map[wire.Key]witness, len(records))
	for _, r := range records {
		w := witness{guard.Provenance(r), former[r.Key()].speakers}
		for _, mac := range h.macsAt(w.Senders) {
			if !slices.Contains(w.speakers, mac) && len(w.speakers) < maxSpeakers {
				w.speakers = append(w.speakers, mac)
			}
		}
		h.witnesses[r.Key()] = w
	}
}

func (h *host) tie(d *Device, zone *Zone) Ties {
	if zone.Guard == nil {
		return Ties{}
	}
	t := Ties{srvs: map[wire.Key]bool{}, isComplete: true}
	isTied := func(r wire.Record, addr netip.Addr) bool {
		w := h.witnesses[r.Key()]
		switch {
		case w.IsDeclared:
			return true
		case addr.IsLinkLocalUnicast() || !zone.isOnLink(addr):
			return false
		case slices.Contains(w.Senders, addr), slices.Contains(w.speakers, h.macs[addr]):
			return true
		}
		isFindable := zone.FindMACs != nil && len(w.Senders) > 0
		if isFindable && (h.isUntried(addr) || slices.ContainsFunc(w.Senders, h.isUntried)) {
			t.isComplete = false
		}
		return false
	}
	for _, r := range h.addresses() {
		if addr, _ := r.Addr(); !slices.Contains(t.Own, addr) && isTied(r, addr) {
			t.Own = append(t.Own, addr)
		}
	}
	for _, s := range d.Services {
		t.srvs[s.SRV.Key()] = true
		t.Served = append(t.Served, slices.DeleteFunc(slices.Clone(t.Own), func(addr netip.Addr) bool { return !isTied(s.SRV, addr) }))
	}
	return t
}

// reopen notes how h's openings must change for it to be d, which is nil if it has gone.
func (a *assembly) reopen(h *host, d *Device) {
	var due []opening.Opening
	if d != nil && a.zone.Guard != nil {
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
