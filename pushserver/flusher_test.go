package pushserver

import (
	"slices"
	"testing"
)

func TestASessionQueuedAgainKeepsItsPlaceAndDisplacesNoOther(t *testing.T) {
	f := flusher{workers: 1} // so that it starts none
	sessions := []*session{{}, {}, {}, {}}
	for _, i := range []int{0, 1, 2, 0, 3, 3} {
		f.add(sessions[i])
	}
	var order []int
	for _, c := range f.take(make([]*session, 0, flushBatch)) {
		order = append(order, slices.Index(sessions, c))
	}
	if !slices.Equal(order, []int{0, 1, 2, 3}) {
		t.Errorf("flushed in the order %v", order)
	}
}
