package remote

import "github.com/sdproxy/sdproxy/internal/fair"

// A room shares the upstream subscriptions among those who ask. The upstream
// cannot do that, as it sees only our address.
type room struct {
	size    int
	held    fair.Quota
	waiting fair.Queue[*follow]
}

func (r *room) admits(asker fair.Party) bool {
	return r.held.HasRoom(asker, fair.Limit{Total: r.size, Each: r.size - r.size/4, Few: r.size / 6})
}

func (r *room) wait(f *follow) { f.ticket = r.waiting.Push(f.asker, f) }

func (r *room) stopWaiting(f *follow) {
	r.waiting.Remove(f.ticket)
	f.ticket = nil
}

// next returns a question that has waited and now has room, or nil.
func (r *room) next() *follow {
	for t := range r.waiting.Heads() {
		if r.admits(t.Party()) {
			return t.Value
		}
	}
	return nil
}
