//go:build linux

package main

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// cachedAnswers asks for one name, over and over.
func cachedAnswers(r *rig) {
	r.printer()
	proxy := r.startProxy("iot")
	answer := r.ask(routerAddress, office, dns.TypeSRV).Answer
	if len(answer) == 0 {
		r.Fatalf("the proxy does not find the printer")
	}
	unbound := r.router.Unbound(routerAddress+"@5301", fmt.Sprintf("local-zone: %s static\nlocal-data: %q\n", domain, strings.Join(strings.Fields(answer[0].String()), " ")))
	r.contest(office+" SRV\n", []*contestant{
		{name: "proxy", port: "53", server: proxy},
		{name: "Unbound local-data", port: "5301", server: server{unbound, r.scope}},
		{name: "Go echo loop", port: echoPort, server: r.startReference("echo")},
	})
}
