package fair

import "iter"

// A Queue holds each party's values in order, and the parties take turns. The
// zero value is empty. It is not safe for concurrent use, and must not be copied.
type Queue[T any] struct {
	root   Ticket[T]
	groups map[group]*Ticket[T]
}

// A Ticket is a value's place in a queue.
//
// Groups have tickets too, which makes the queue a tree with the values as its
// leaves. The members of a group form a ring.
type Ticket[T any] struct {
	Value T

	group              group
	parent, prev, next *Ticket[T]
	first              *Ticket[T] // the member whose turn it is
	values             int
}

// Party returns whose ticket it is. It must still be in its queue.
func (t *Ticket[T]) Party() Party { return t.parent.group.Party }

// IsOut reports whether the ticket has left its queue.
func (t *Ticket[T]) IsOut() bool { return t.parent == nil }

// Len returns the number of values.
func (q *Queue[T]) Len() int { return q.root.values }

// Held returns the number of p's values.
func (q *Queue[T]) Held(p Party) int {
	if t := q.groups[group{p, addressLevel}]; t != nil {
		return t.values
	}
	return 0
}

// Push adds a value behind p's others.
func (q *Queue[T]) Push(p Party, value T) *Ticket[T] {
	if q.groups == nil {
		q.groups = map[group]*Ticket[T]{}
	}
	parent := &q.root
	for _, g := range p.groups() {
		parent.values++
		if q.groups[g] == nil {
			q.groups[g] = parent.adopt(&Ticket[T]{group: g})
		}
		parent = q.groups[g]
	}
	parent.values++
	return parent.adopt(&Ticket[T]{Value: value})
}

// adopt makes member the last of t's ring.
func (t *Ticket[T]) adopt(member *Ticket[T]) *Ticket[T] {
	member.parent = t
	if t.first == nil {
		t.first, member.prev, member.next = member, member, member
		return member
	}
	member.prev, member.next = t.first.prev, t.first
	member.prev.next, member.next.prev = member, member
	return member
}

// Remove takes a ticket out. It does nothing with nil, or one that is out.
func (q *Queue[T]) Remove(t *Ticket[T]) {
	if t == nil || t.IsOut() {
		return
	}
	g := t.parent
	t.leave()
	for g != &q.root {
		parent := g.parent
		g.values--
		if g.values == 0 {
			g.leave()
			delete(q.groups, g.group)
		}
		g = parent
	}
	q.root.values--
	if q.root.values == 0 {
		q.groups = nil // a burst leaves no room behind
	}
}

func (t *Ticket[T]) leave() {
	switch {
	case t.next == t:
		t.parent.first = nil
	case t.parent.first == t:
		t.parent.first = t.next
	}
	t.prev.next, t.next.prev = t.next, t.prev
	t.parent, t.prev, t.next = nil, nil, nil
}

// Peek returns the ticket whose turn it is, or nil.
func (q *Queue[T]) Peek() *Ticket[T] {
	t := q.root.first
	for t != nil && t.first != nil {
		t = t.first
	}
	return t
}

// Turn is Peek, and passes the turn on. The ticket stays first of its party's.
func (q *Queue[T]) Turn() *Ticket[T] {
	t := q.Peek()
	if t != nil {
		for g := t.parent; g != &q.root; g = g.parent {
			g.parent.first = g.next
		}
	}
	return t
}

// Pop removes and returns the value whose turn it is. There must be one.
func (q *Queue[T]) Pop() T {
	t := q.Turn()
	q.Remove(t)
	return t.Value
}

// Shed removes and returns the oldest value of the party that holds most, on the
// network that holds most. There must be one.
func (q *Queue[T]) Shed() T {
	g := &q.root
	for range levels {
		largest := g.first
		for member := g.first.next; member != g.first; member = member.next {
			if member.values > largest.values {
				largest = member
			}
		}
		g = largest
	}
	t := g.first
	q.Remove(t)
	return t.Value
}

// All yields the values. The queue must not change meanwhile.
func (q *Queue[T]) All() iter.Seq[T] {
	return func(yield func(T) bool) { q.root.yieldMembers(yield) }
}

func (t *Ticket[T]) yieldMembers(yield func(T) bool) bool {
	for member := t.first; member != nil; member = member.next {
		isValue := member.first == nil
		if isValue && !yield(member.Value) || !isValue && !member.yieldMembers(yield) {
			return false
		}
		if member.next == t.first {
			break
		}
	}
	return true
}

// Heads takes at least as many turns as there are parties, and yields each
// ticket, which the caller may remove.
func (q *Queue[T]) Heads() iter.Seq[*Ticket[T]] {
	return func(yield func(*Ticket[T]) bool) {
		for range len(q.groups) {
			if q.Len() == 0 || !yield(q.Turn()) {
				return
			}
		}
	}
}

// HasNeighbour reports whether anyone in p's subnet has a value.
func (q *Queue[T]) HasNeighbour(p Party) bool { return q.groups[p.groups()[subnetLevel]] != nil }
