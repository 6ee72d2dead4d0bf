//go:build linux

package main

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

const (
	hubPort   = "8540"
	hubConfig = `state_dir = "hub"
hostname = "hub.example"
[listen]
dns = []
tls = [":` + hubPort + `"]
status = ""
[[remote]]
domain = "home.arpa"
server = "127.0.0.1:853"
pin = %q
`
)

// wholeSiteThroughHub follows every service of a large site through one remote,
// and then adds the site's clients.
func wholeSiteThroughHub(r *rig) {
	const links = 100
	if r.binary == "" {
		report("not run", "only sdproxy can be a hub")
		return
	}
	var vlans []vlan
	var names []string
	for i := range links {
		vlans = append(vlans, r.addVLAN(i))
		names = append(names, vlans[i].name)
	}
	site := r.startProxy(names...)
	pin := site.Expect(`"pin":"([^"]+)"`)[1]
	hub := server{r.router.Start(r.binary, "serve", "--config", r.router.File("hub.toml", fmt.Sprintf(hubConfig, pin))), r.scope}
	hub.Expect("ready")

	c := r.newCrowd(hubPort)
	for _, v := range vlans {
		v.device.Announce()
		c.join(1, 1, []wire.Question{v.list})
	}
	r.reportMemory(fmt.Sprintf("hub, %d services browsed", links*servicesPerLink), hub)

	const questions, answered = 4, 3 // of a service, whose host has no AAAA
	took, _ := c.await(links*servicesPerLink*answered, func() {
		for _, v := range vlans {
			var all []wire.Question
			for i := range servicesPerLink {
				all = append(all, v.resolving(i)...)
			}
			c.join(1, 1, all)
		}
	})
	report("  each resolved", "%d questions in %.1f s", links*(1+servicesPerLink*questions), took.Seconds())
	r.reportMemory("  with those held", hub)
	r.reportMemory("  the site's proxy", site)

	before := c.accepted.Load()
	for _, v := range vlans {
		c.join(r.sessions/links, handshakers, append(v.resolving(0), v.list))
	}
	c.settle(int(before) + r.sessions/links*links*(1+questions))
	report("  its clients", "%d more subscriptions; %d sessions lost", c.accepted.Load()-before, c.lost.Load())
	r.reportMemory("  with those held too", hub)
}

// resolving returns what a client asks about one of the link's services.
func (v vlan) resolving(service int) []wire.Question {
	instance, host := v.texts[service].Name, wire.MustName(fmt.Sprintf("Printer%d.%s.home.arpa", service, v.name))
	return []wire.Question{
		{Name: instance, Type: dns.TypeSRV}, {Name: instance, Type: dns.TypeTXT},
		{Name: host, Type: dns.TypeA}, {Name: host, Type: dns.TypeAAAA},
	}
}
