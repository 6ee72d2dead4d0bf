package mirror

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A Memory is what a link's clients take for granted: they hold these records,
// and will not ask for these names again soon. A mirror leaves one for the next.
type Memory struct {
	Records []wire.Record
	Asked   []wire.Name
	// Renamed has the source names of the copies that have an alias, and which.
	Renamed map[wire.Name]uint8
}

// A Keeper stores one link's memory.
type Keeper interface {
	Recall() Memory
	Keep(Memory)
}

const (
	// keepGap is the least time between two calls of Keep while the mirror runs.
	keepGap = 3 * time.Second
	// takeoverTime covers four queries for each list and name (RFC 6762 §5.2), and
	// then the probes.
	takeoverTime = 8500 * time.Millisecond
	// takeoverPause is the silence after which a long list counts as complete.
	takeoverPause = 3 * time.Second
)

// keeping is when the keeper is told of changes, so that a crash loses little.
type keeping struct {
	keeper     Keeper
	isOutdated bool
	keptAt     time.Time
}

func (k *keeping) noteChange() { k.isOutdated = true }

// A takeover lasts until the sources have had time to show what is still there.
// Meanwhile the link is told nothing of the rest, which may no longer be shared.
type takeover struct {
	Memory
	awaited map[wire.Name]bool // the folded names that are not back yet
	leases  []catalog.Lease
	ends    time.Time
}

// Remember takes over what keeper recalls, and keeps the mirror's own memory
// there. Call it once the link is up. Later calls only replace the keeper.
func (m *Mirror) Remember(keeper Keeper) {
	m.mu.Lock()
	defer m.mu.Unlock()
	isFirst := m.keeping.keeper == nil
	m.keeping.keeper = keeper
	if isFirst {
		m.takeOver(keeper.Recall())
	}
	m.inbox.signal()
}

func (m *Mirror) takeOver(memory Memory) {
	for _, name := range memory.Asked {
		m.takeInterest(name, netip.Addr{})
	}
	if len(memory.Records) == 0 {
		return
	}
	m.takeover = &takeover{Memory: memory, awaited: map[wire.Name]bool{}, ends: time.Now().Add(takeoverTime)}
	for _, r := range memory.Records {
		if r.Type != dns.TypePTR {
			m.takeover.awaited[r.Name.Fold()] = true
		}
	}
	m.seekInherited()
}

// seekInherited asks for the lists that had copies. A source has not heard of
// them yet, and its devices need not list them.
func (m *Mirror) seekInherited() {
	t, sought := m.takeover, map[wire.Name]bool{}
	if t == nil {
		return
	}
	t.leases = nil
	for _, r := range t.Records {
		parsed, _ := dnssd.Parse(r.Name, dnssd.Local)
		if r.Type != dns.TypePTR || parsed.Shape == dnssd.Types || sought[r.Name.Fold()] {
			continue
		}
		sought[r.Name.Fold()] = true
		for _, list := range m.sourcesOf(r.Name, parsed) {
			t.leases = append(t.leases, m.catalog.Browse(list))
		}
	}
}

// noteBack is for a name that the mirror is about to publish.
func (t *takeover) noteBack(name wire.Name) {
	if t == nil || !t.awaited[name.Fold()] {
		return
	}
	delete(t.awaited, name.Fold())
	if more := time.Now().Add(takeoverPause); more.After(t.ends) {
		t.ends = more
	}
}

// inheritAlias gives a new replica the alias that its copy had.
func (m *Mirror) inheritAlias(r *replica) {
	if m.takeover == nil {
		return
	}
	if renames, had := m.takeover.Renamed[r.source.Fold()]; had {
		r.noteLoss()
		r.standing, r.renames, r.due = renamed, renames, time.Now().Add(firstTrial)
		m.displaced[r] = struct{}{}
	}
}

// reviewTakeover ends it if it is due, and returns the time until it is.
func (m *Mirror) reviewTakeover() time.Duration {
	if m.takeover != nil && time.Now().Before(m.takeover.ends) {
		return time.Until(m.takeover.ends)
	}
	m.endTakeover()
	return time.Hour
}

func (m *Mirror) endTakeover() {
	if m.takeover == nil {
		return
	}
	m.responder.Retract(m.takeover.Records)
	for _, lease := range m.takeover.leases {
		lease.End()
	}
	m.takeover = nil
	m.keeping.noteChange()
}

// memoryToKeep returns a memory if one is due, or else the time until one may be.
func (m *Mirror) memoryToKeep() (*Memory, time.Duration) {
	k := &m.keeping
	if k.keeper == nil || !k.isOutdated {
		return nil, time.Hour
	}
	if wait := keepGap - time.Since(k.keptAt); wait > 0 {
		return nil, wait
	}
	k.isOutdated, k.keptAt = false, time.Now()
	return new(m.memory()), time.Hour
}

func (m *Mirror) memory() Memory {
	memory := Memory{Records: m.responder.Published(), Renamed: map[wire.Name]uint8{}}
	if t := m.takeover; t != nil {
		own := map[wire.Key]bool{}
		for _, r := range memory.Records {
			own[r.Key()] = true
		}
		memory.Records = append(memory.Records, slices.DeleteFunc(slices.Clone(t.Records), func(r wire.Record) bool { return own[r.Key()] })...)
		maps.Copy(memory.Renamed, t.Renamed)
	}
	for r := range m.displaced {
		if r.standing == renamed {
			memory.Renamed[r.source.Fold()] = r.renames
		}
	}
	for _, i := range m.interests.byName {
		if i.isList() || i.found() || m.takeover != nil {
			memory.Asked = append(memory.Asked, i.name)
		}
	}
	return memory
}
