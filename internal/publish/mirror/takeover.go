package mirror

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A takeover lasts until the sources have shown which of the last mirror's copies
// are still there. Meanwhile the link is told nothing of the rest, which may no
// longer be shared.
type takeover struct {
	Memory
	open map[wire.Name]*heirloom // by folded name
	// names are those of Records, folded.
	names map[wire.Name]bool
}

// An heirloom is the [reconfirm.Subject] for one inherited list, or for one name
// that the link had asked for.
type heirloom struct {
	*reconfirm.Verification
	mirror  *Mirror
	name    wire.Name
	records []wire.Record
	leases  []catalog.Lease
	missing int // records
	rounds  int // of queries since one came back
}

func (m *Mirror) takeOver(memory Memory) {
	t := &takeover{Memory: memory, open: map[wire.Name]*heirloom{}, names: map[wire.Name]bool{}}
	m.takeover = t
	isAsked := map[wire.Name]bool{}
	for name := range memory.Asked {
		isAsked[name.Fold()] = true
	}
	for _, r := range memory.Records {
		name := r.Name.Fold()
		t.names[name] = true
		if r.Type != dns.TypePTR && !isAsked[name] {
			continue
		}
		if t.open[name] == nil {
			t.open[name] = &heirloom{mirror: m, name: r.Name}
		}
		t.open[name].records = append(t.open[name].records, r)
	}
	t.seek()
	for name, askers := range memory.Asked {
		if len(askers) == 0 {
			askers = []netip.Addr{{}}
		}
		for _, asker := range askers {
			m.takeInterest(name, asker)
		}
	}
	for _, h := range t.open {
		h.Verification = reconfirm.Verify(&m.mu, h, reconfirm.Restarted.Rule())
	}
	if len(t.open) == 0 {
		m.endTakeover()
	}
}

// seek follows what was inherited. A source has not heard of it yet, and its
// devices need not list it.
func (t *takeover) seek() {
	if t == nil {
		return
	}
	for _, h := range t.open {
		h.leases = h.mirror.seek(h.name, netip.Addr{})
	}
}

// Ask counts a round once every source has sent the last one's query.
func (h *heirloom) Ask() {
	m, haveGone := h.mirror, true
	parsed, _ := dnssd.Parse(h.name, dnssd.Local)
	for _, name := range m.sourcesOf(h.name, parsed) {
		if h.missing > 0 && !m.source.Insist(wire.Question{Name: name, Type: h.records[0].Type}, m.config.Client) {
			haveGone = false
		}
	}
	if haveGone {
		h.rounds++
	}
}

// Evidence is never an answer, since the rest of a service may be yet to come.
func (h *heirloom) Evidence() reconfirm.Evidence {
	missing := 0
	for _, r := range h.records {
		if !h.mirror.hasBack(r) {
			missing++
		}
	}
	if missing < h.missing && missing > 0 {
		h.rounds = 0 // a long list is still coming in
	}
	h.missing = missing
	return reconfirm.Evidence{Failed: h.rounds}
}

func (m *Mirror) hasBack(inherited wire.Record) bool {
	if inherited.Type != dns.TypePTR {
		return m.owners[keyOf(inherited.Name)] != nil
	}
	instance, _ := inherited.Target()
	r := m.owners[keyOf(instance)]
	return r != nil && slices.ContainsFunc(r.shown.Lists, func(ptr wire.Record) bool { return localList(ptr).Equal(inherited.Name) })
}

// Conclude keeps the list of types, which other heirlooms share, for the end.
func (h *heirloom) Conclude(bool) {
	m := h.mirror
	if !h.name.Equal(dnssd.LocalTypes) {
		m.responder.Retract(h.records)
	}
	h.end()
	if len(m.takeover.open) == 0 {
		m.endTakeover()
	}
	m.inbox.signal()
}

func (h *heirloom) end() {
	h.Stop()
	for _, lease := range h.leases {
		lease.End()
	}
	delete(h.mirror.takeover.open, h.name.Fold())
}

func (m *Mirror) endTakeover() {
	if m.takeover == nil {
		return
	}
	m.suspendTakeover()
	m.responder.Retract(m.takeover.Records)
	m.takeover = nil
	m.keeping.noteChange()
}

// suspendTakeover leaves its memory for the next mirror.
func (m *Mirror) suspendTakeover() {
	if m.takeover != nil {
		for _, h := range m.takeover.open {
			h.end()
		}
	}
}

// inheritAlias gives a new replica the alias that its copy had, unless the suffix
// has changed since.
func (m *Mirror) inheritAlias(r *replica) {
	if m.takeover == nil {
		return
	}
	renames, had := m.takeover.Renamed[r.source.Fold()]
	if !had {
		return
	}
	if alias, _ := r.alias(renames); m.takeover.names[alias.Fold()] {
		r.noteLoss()
		r.standing, r.renames, r.due = renamed, renames, time.Now().Add(firstTrial)
		m.displaced[r] = struct{}{}
	}
}
