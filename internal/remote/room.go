package remote

import "net/netip"

// askerShare is how many times the free room one asker may hold. The first can
// so take three quarters, and each leaves some for the next.
const askerShare = 3

// A room shares the upstream subscriptions among those who ask. The upstream
// cannot do that, as it sees only our address.
type room struct {
	size, used int
	held       map[netip.Addr]int
	waiting    map[netip.Addr]map[*follow]struct{}
}

func newRoom(size int) room {
	return room{size: size, held: map[netip.Addr]int{}, waiting: map[netip.Addr]map[*follow]struct{}{}}
}

func (r *room) admits(asker netip.Addr) bool { return r.held[asker] < askerShare*(r.size-r.used) }

func (r *room) take(asker netip.Addr) {
	r.held[asker]++
	r.used++
}

func (r *room) release(asker netip.Addr) {
	r.used--
	r.held[asker]--
	if r.held[asker] == 0 {
		delete(r.held, asker)
	}
}

func (r *room) wait(f *follow) {
	if r.waiting[f.asker] == nil {
		r.waiting[f.asker] = map[*follow]struct{}{}
	}
	r.waiting[f.asker][f] = struct{}{}
}

func (r *room) stopWaiting(f *follow) {
	delete(r.waiting[f.asker], f)
	if len(r.waiting[f.asker]) == 0 {
		delete(r.waiting, f.asker)
	}
}

// next returns a question that has waited and now has room, or nil.
func (r *room) next() *follow {
	for asker, follows := range r.waiting {
		if r.admits(asker) {
			for f := range follows {
				return f
			}
		}
	}
	return nil
}
