//go:build linux

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	nsdPort, knotPort = "5303", "5304"

	zoneHead = "$TTL 10\nhome.arpa. SOA ns.example. hostmaster.example. 1 7200 3600 86400 10\nhome.arpa. NS ns.example.\n"
	// Minimal responses leave out the NS records, as the proxy does.
	nsdConfig = `server:
	ip-address: %[1]s@%[2]s
	username: ""
	chroot: ""
	database: ""
	pidfile: ""
	zonelistfile: "%[3]s/nsd.zones"
	xfrdfile: ""
	xfrdir: "%[3]s"
	rrl-ratelimit: 0
	minimal-responses: yes
remote-control:
	control-enable: no
zone:
	name: home.arpa
	zonefile: %[4]q
`
	knotConfig = `server:
  listen: %[1]s@%[2]s
  rundir: %[3]q
database:
  storage: %[3]q
log:
  - target: stderr
    any: info
zone:
  - domain: home.arpa
    file: %[4]q
    journal-content: none
    zonefile-sync: -1
`
)

// mixOfNames asks for the SRV, TXT and A of every service, and asks the same of
// two authoritative servers that have the proxy's answers as a static zone.
func mixOfNames(r *rig) {
	testnet.Need(r, "nsd", "knotd")
	for _, services := range r.services {
		fmt.Printf(" %d services\n", services)
		if !within(func(s *scope) { newRig(s, r.options).mix(services) }) {
			r.failed = true
		}
	}
}

func (r *rig) mix(services int) {
	var links []string
	for i := range r.links {
		links = append(links, fmt.Sprint("vlan", i))
		r.router.Cable(links[i], fmt.Sprintf("10.%d.0.1/16", 100+i), r.devices, fmt.Sprintf("10.%d.0.2/16", 100+i))
	}
	proxy := r.startProxy(links...)
	var questions []dns.Question
	for i, link := range links {
		questions = append(questions, r.populate(i, link, (services+i)/r.links)...)
	}
	// In the order of their names, the queries would flatter a processor's cache.
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(questions), func(i, j int) { questions[i], questions[j] = questions[j], questions[i] })
	var queries strings.Builder
	for _, q := range questions {
		fmt.Fprintln(&queries, q.Name, dns.Type(q.Qtype))
	}
	zone := r.router.File("home.arpa.zone", zoneHead+r.answers("53", questions))

	nsd := r.router.Start("nsd", "-d", "-c", r.router.File("nsd.conf", fmt.Sprintf(nsdConfig, routerAddress, nsdPort, r.router.Dir, zone)))
	defer nsd.Stop(syscall.SIGTERM) // SIGKILL would leave its children
	knot := r.router.Start("knotd", "-c", r.router.File("knot.conf", fmt.Sprintf(knotConfig, routerAddress, knotPort, r.router.Dir, zone)))
	r.answers(nsdPort, questions[:1])
	r.answers(knotPort, questions[:1])
	r.contest(queries.String(), []*contestant{
		{name: "proxy", port: "53", server: proxy},
		{name: "NSD", port: nsdPort, server: server{nsd, r.scope}},
		{name: "Knot", port: knotPort, server: server{knot, r.scope}},
	})
}

// populate announces printers on a link, and returns the questions about them.
func (r *rig) populate(index int, link string, printers int) (questions []dns.Question) {
	var records []wire.Record
	for i := range printers {
		name := fmt.Sprint("Printer", i)
		records = append(records, simnet.Printer(name, name, fmt.Sprintf("10.%d.%d.%d", 100+index, 1+i/250, 1+i%250))...)
		records[len(records)-3] = printerText(i, 0)
		instance, host := name+"._ipp._tcp."+link+".home.arpa.", name+"."+link+".home.arpa."
		questions = append(questions,
			dns.Question{Name: instance, Qtype: dns.TypeSRV}, dns.Question{Name: instance, Qtype: dns.TypeTXT}, dns.Question{Name: host, Qtype: dns.TypeA})
	}
	device := simnet.NewDevice(r.devices.Multicast(link), simnet.Quirks{}, records...)
	const atOnce = 250 // more could overflow the proxy's socket
	for some := range slices.Chunk(records, atOnce) {
		device.Announce(some...)
		time.Sleep(10 * time.Millisecond)
	}
	return questions
}

// answers returns a server's answers as zone-file text. It waits until each
// question has one, as dnsperf takes an empty response for a success.
func (r *rig) answers(port string, questions []dns.Question) string {
	conn, err := r.clients.Dial(context.Background(), "udp", routerAddress+":"+port)
	r.check(err)
	defer conn.Close()
	var text strings.Builder
	client, exchange := dns.Client{Timeout: 8 * time.Second}, &dns.Conn{Conn: conn}
	for _, q := range questions {
		testnet.Eventually(r, fmt.Sprintf("port %s answers %s", port, &q), func() bool {
			response, _, err := client.ExchangeWithConn(new(dns.Msg).SetQuestion(q.Name, q.Qtype), exchange)
			if err != nil {
				return false
			}
			for _, rr := range response.Answer {
				fmt.Fprintln(&text, rr)
			}
			return len(response.Answer) > 0
		})
	}
	return text.String()
}
