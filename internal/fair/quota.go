package fair

import "sync"

// A Limit says how much there is of something.
type Limit struct {
	Total int
	// Each, if not zero, is the most for one address.
	Each int
	// Few is what an ordinary client needs.
	Few int
}

// A Quota counts what parties hold. The zero value has counted nothing. It is
// safe for concurrent use.
//
// One address, such as a hub's, may have seven eighths of the total. The rest
// is kept for those who hold little: no subnet gets past 15/16, and no network
// past 31/32. Even beyond the total, each network has room for a few, and the
// operator for an eighth.
type Quota struct {
	mu   sync.Mutex
	used int
	held map[group]int
}

// Take counts one more for p, and reports true, if there is room.
func (q *Quota) Take(p Party, limit Limit) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.fits(p, limit) {
		return false
	}
	q.add(p, +1)
	return true
}

// Add counts one more for p, room or not.
func (q *Quota) Add(p Party) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.add(p, +1)
}

// Release undoes a Take or an Add.
func (q *Quota) Release(p Party) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.add(p, -1)
}

// HasRoom reports whether Take would succeed.
func (q *Quota) HasRoom(p Party, limit Limit) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.fits(p, limit)
}

// Used returns what all parties hold together.
func (q *Quota) Used() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.used
}

// Held returns what p holds.
func (q *Quota) Held(p Party) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.held[group{p, addressLevel}]
}

func (q *Quota) fits(p Party, limit Limit) bool {
	groups, free := p.groups(), limit.Total-q.used
	network, subnet, address := q.held[groups[networkLevel]], q.held[groups[subnetLevel]], q.held[groups[addressLevel]]
	switch {
	case p == Operator && address < max(limit.Few, limit.Total/8):
		return true
	case limit.Each > 0 && address >= limit.Each:
		return false
	case network < min(limit.Few, limit.Total/16):
		return true
	case free <= 0:
		return false
	case free > limit.Total/8:
		return true
	case network < limit.Total/2: // the shortage is another network's doing
		return address < max(limit.Few, free)
	}
	isNetworkFull := p.Network != "" && network >= max(limit.Few, 31*free)
	return address < limit.Few && subnet < max(limit.Few, 15*free) && !isNetworkFull
}

func (q *Quota) add(p Party, n int) {
	if q.held == nil {
		q.held = map[group]int{}
	}
	q.used += n
	for _, g := range p.groups() {
		q.held[g] += n
		if q.held[g] == 0 {
			delete(q.held, g)
		}
	}
}
