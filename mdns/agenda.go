package mdns

import "container/heap"

// An alarm is something's place in an agenda.
type alarm struct {
	at    instant
	place int // index + 1, or 0 when not scheduled
}

func (a *alarm) slot() *alarm { return a }

// An agenda orders things by when they are due, so that none needs its own timer.
type agenda[T interface{ slot() *alarm }] []T

func (a *agenda[T]) schedule(item T, at instant) {
	s := item.slot()
	s.at = at
	if s.place == 0 {
		heap.Push(a, item)
	} else {
		heap.Fix(a, s.place-1)
	}
}

func (a *agenda[T]) cancel(item T) {
	if place := item.slot().place; place != 0 {
		heap.Remove(a, place-1)
	}
}

func (a *agenda[T]) next() instant {
	if len(*a) == 0 {
		return never
	}
	return (*a)[0].slot().at
}

func (a *agenda[T]) Len() int           { return len(*a) }
func (a *agenda[T]) Less(i, j int) bool { return (*a)[i].slot().at < (*a)[j].slot().at }

func (a *agenda[T]) Swap(i, j int) {
	items := *a
	items[i], items[j] = items[j], items[i]
	items[i].slot().place, items[j].slot().place = i+1, j+1
}

func (a *agenda[T]) Push(item any) {
	*a = append(*a, item.(T))
	item.(T).slot().place = len(*a)
}

func (a *agenda[T]) Pop() any {
	last := len(*a) - 1
	item := (*a)[last]
	item.slot().place = 0
	clear((*a)[last:])
	*a = (*a)[:last]
	return item
}
