package wire

import "github.com/sdproxy/sdproxy/internal/smallmap"

// A Change adds a record to a set or removes it. A removal repeats the
// addition exactly, so a record whose TTL or case changes is removed and then
// added.
type Change struct {
	Record
	Removed bool
}

// String returns "add" or "remove", and the record.
func (c Change) String() string {
	if c.Removed {
		return "remove " + c.Record.String()
	}
	return "add " + c.Record.String()
}

// A Diff collapses a sequence of changes to their net effect, which bounds
// what a slow reader can be owed. The zero value is empty.
type Diff struct {
	records smallmap.Map[Key, transition]
	size    int
}

type transition struct {
	before, after Record // Type 0: absent
}

// Apply adds c to the sequence.
func (d *Diff) Apply(c Change) {
	key := c.Key()
	t, known := d.records.Get(key)
	if !known {
		d.size += c.Len()
	}
	t.after = c.Record
	if c.Removed {
		t.after = Record{}
		if !known {
			t.before = c.Record
		}
	}
	if t.before == t.after {
		d.records.Delete(key)
		d.size -= c.Len()
	} else {
		d.records.Set(key, t)
	}
}

// Size returns the wire length of the records that differ.
func (d *Diff) Size() int { return d.size }

// Take returns the net changes and empties d.
func (d *Diff) Take() []Change {
	var changes []Change
	for _, t := range d.records.All() {
		if t.before.Type != 0 {
			changes = append(changes, Change{t.before, true})
		}
		if t.after.Type != 0 {
			changes = append(changes, Change{t.after, false})
		}
	}
	*d = Diff{}
	return changes
}

// SkipRetimed returns changes without the removals that are followed at once
// by the same record with another TTL, so that a reader sees no gap.
func SkipRetimed(changes []Change) []Change {
	kept := make([]Change, 0, len(changes))
	for _, c := range changes {
		if last := len(kept) - 1; last >= 0 && c.restores(kept[last]) {
			kept = kept[:last]
		}
		kept = append(kept, c)
	}
	return kept
}

// restores reports whether c adds the record that earlier removed, with any TTL.
func (c Change) restores(earlier Change) bool {
	return earlier.Removed && !c.Removed && earlier.Question() == c.Question() && earlier.Data == c.Data
}
