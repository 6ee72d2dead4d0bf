package mdns

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// Lists returns the service types and subtypes that have instances in the cache,
// as names in .local and in no order. It sends no query.
func (l *Link) Lists() (lists []wire.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for name := range l.lists {
		if n := l.nodes[name]; n.has(dns.TypePTR) {
			lists = append(lists, n.name)
		}
	}
	return lists
}

// A heardList is a type or subtype that cached records give evidence of. Together
// they answer [dnssd.LocalLists].
type heardList struct {
	ptr      wire.Record
	evidence int
}

// heardLists returns the set that holds the watches on them, if there are any.
func (l *Link) heardLists() *rrset { return l.nodes[dnssd.LocalLists].set(dns.TypePTR) }

// countList notes that r has entered or left the cache.
func (l *Link) countList(r wire.Record, sign int) {
	const ttl = 4500
	name, ok := listBehind(r)
	if !ok {
		return
	}
	list, wasKnown := l.lists[name.Fold()]
	if !wasKnown {
		list.ptr = wire.NewPTR(dnssd.LocalLists, ttl, name)
	}
	list.evidence += sign
	l.lists[name.Fold()] = list
	isGone := list.evidence == 0
	if isGone {
		delete(l.lists, name.Fold())
	}
	if set := l.heardLists(); set != nil && (isGone || !wasKnown) {
		for _, w := range set.watches {
			w.add(wire.Change{Record: list.ptr, Removed: isGone})
			w.signal()
		}
	}
}

// listBehind returns the type or subtype that r shows to exist.
func listBehind(r wire.Record) (list wire.Name, ok bool) {
	switch {
	case r.Type == dns.TypeSRV:
		_, list = r.Name.Cut()
	case r.Type != dns.TypePTR:
		return list, false
	case r.Name.Equal(dnssd.LocalTypes):
		list, _ = r.Target()
	default:
		list = r.Name
	}
	parsed, _ := dnssd.Parse(list, dnssd.Local)
	return list, parsed.Shape == dnssd.Type || parsed.Shape == dnssd.Subtype
}
