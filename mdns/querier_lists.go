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
	for _, n := range l.nodes {
		if !n.has(dns.TypePTR) {
			continue
		}
		if parsed, _ := dnssd.Parse(n.name, dnssd.Local); parsed.Shape == dnssd.Type || parsed.Shape == dnssd.Subtype {
			lists = append(lists, n.name)
		}
	}
	return lists
}
