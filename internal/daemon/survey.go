package daemon

import (
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// cachedLists returns a function for [status.Options]. It must not take d.mu,
// which is held while a survey is stopped.
func (d *Daemon) cachedLists() func() []wire.Name {
	links := map[wire.Name]*mdns.Link{}
	for _, l := range d.plan.Published() {
		links[l.Domain] = d.links[l.Interface].mdns
	}
	return func() (lists []wire.Name) {
		for domain, link := range links {
			for _, local := range link.Lists() {
				if list, fits := local.Rebase(dnssd.Local, domain); fits {
					lists = append(lists, list)
				}
			}
		}
		return lists
	}
}
