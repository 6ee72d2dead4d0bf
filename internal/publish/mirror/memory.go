package mirror

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// A Memory is what a link's clients take for granted: they hold these records,
// and will not ask for these names again soon. A mirror leaves one for the next.
type Memory struct {
	Records []wire.Record
	// Asked has who asked for each name.
	Asked map[wire.Name][]netip.Addr
	// Renamed has the source names of the copies that have an alias, and which.
	Renamed map[wire.Name]uint8
}

// A Keeper stores one link's memory.
type Keeper interface {
	Recall() Memory
	Keep(Memory)
}

// keepGap is the least time between two calls of Keep while the mirror runs.
const keepGap = 3 * time.Second

// keeping is when the keeper is told of changes, so that a crash loses little.
type keeping struct {
	keeper     Keeper
	isOutdated bool
	keptAt     time.Time
}

func (k *keeping) noteChange() { k.isOutdated = true }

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
	memory := Memory{Records: m.responder.Published(), Asked: map[wire.Name][]netip.Addr{}, Renamed: map[wire.Name]uint8{}}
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
			memory.Asked[i.name] = i.askers()
		}
	}
	return memory
}
