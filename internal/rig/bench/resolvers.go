//go:build linux

package main

import (
	"fmt"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// coldLookups browses and resolves an Avahi printer with every cache empty.
func coldLookups(r *rig) {
	r.devices.Avahi("", "Office")
	time.Sleep(5 * time.Second) // its announcements would fill the cache
	h := r.clients
	zone := h.File("parent.zone", "$TTL 300\n@ SOA ns hostmaster 1 7200 3600 86400 10\n@ NS ns\nns A "+clientAddress+"\niot NS sdproxy\nsdproxy A "+routerAddress+"\n")
	for _, resolver := range []struct {
		name  string
		start func() *testnet.Process
	}{
		{"dnsmasq", func() *testnet.Process { return h.Dnsmasq("server=/iot.home.arpa/" + routerAddress) }},
		{"Unbound", func() *testnet.Process {
			return h.Unbound(clientAddress, fmt.Sprintf("local-zone: %[1]s transparent\ndomain-insecure: %[1]s\nstub-zone:\nname: %[1]s\nstub-addr: %[2]s\nstub-tcp-upstream: yes\n", domain, routerAddress))
		}},
		{"BIND", func() *testnet.Process {
			return h.Bind("allow-recursion { any; };", fmt.Sprintf(`zone "home.arpa" { type primary; file %q; };`, zone))
		}},
	} {
		times := make([]time.Duration, 3)
		for i := range times {
			proxy, p := r.startProxy("iot"), resolver.start()
			times[i] = r.findPrinter()
			p.Stop(syscall.SIGKILL)
			proxy.Stop(syscall.SIGTERM)
			time.Sleep(time.Second) // a device repeats no record sooner (RFC 6762 §6)
		}
		report("PTR, SRV, A, AAAA through "+resolver.name, "%.0f ms", ms(median(times)))
	}
}

func (r *rig) findPrinter() time.Duration {
	began := time.Now()
	for _, q := range []dns.Question{
		{Name: printers, Qtype: dns.TypePTR}, {Name: office, Qtype: dns.TypeSRV},
		{Name: "printer." + domain, Qtype: dns.TypeA}, {Name: "printer." + domain, Qtype: dns.TypeAAAA},
	} {
		if response := r.ask(clientAddress, q.Name, q.Qtype); response.Rcode != dns.RcodeSuccess || len(response.Answer) == 0 && q.Qtype != dns.TypeAAAA {
			r.Fatalf("%s has no answer: %v", &q, response)
		}
	}
	return time.Since(began)
}
