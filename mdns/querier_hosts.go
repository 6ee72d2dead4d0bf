package mdns

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// Hosts returns the names that have addresses in the cache, in no order. It
// sends no query.
func (l *Link) Hosts() (hosts []wire.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, n := range l.nodes {
		if n.has(dns.TypeA) || n.has(dns.TypeAAAA) {
			hosts = append(hosts, n.name)
		}
	}
	return hosts
}
