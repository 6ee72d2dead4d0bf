package doctor

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/wire"
)

// printerTypes are in the order in which clients prefer them.
var printerTypes, _ = dnssd.Expand("printers")

// label names a service for people.
func label(s catalog.Summary) string {
	// In a list, an instance must not seem to end early with a type of its own.
	instance := strings.ReplaceAll(escape.Field(s.Instance), "(_", `\(_`)
	return instance + " (" + strings.ReplaceAll(s.Type, ")", `\)`) + ")"
}

func labels(services []catalog.Service) (names []string) {
	for _, s := range services {
		names = append(names, label(s.Summary()))
	}
	return names
}

func listing(prefix string, domain wire.Name) wire.Question {
	name, _ := dnssd.Join(prefix, domain) // too long a name finds nothing
	return wire.Question{Name: name, Type: dns.TypePTR}
}

// firstLists returns the list of types, and those of printers, some of which are
// not on it.
func firstLists(domain wire.Name) []wire.Question {
	lists := []wire.Question{listing(dnssd.TypesPrefix, domain)}
	for _, serviceType := range printerTypes {
		lists = append(lists, listing(serviceType, domain))
	}
	return lists
}

// answers are records by their folded question.
type answers map[wire.Question][]wire.Record

// assemble returns the services of a domain, and the first few questions that a
// client which lists and resolves them, printers first, has yet to ask.
func (a answers) assemble(domain wire.Name) (services []catalog.Service, open []wire.Question) {
	const most = 24
	var lists, parts, others []wire.Question
	c := catalog.New(func(q wire.Question, deliver func([]wire.Change)) func() {
		records, isKnown := a[q.Fold()]
		for _, r := range records {
			deliver([]wire.Change{{Record: r}})
		}
		parsed, _ := dnssd.Parse(q.Name, domain)
		switch {
		case isKnown, q.Type == dns.TypeTXT:
		case q.Type == dns.TypePTR:
			lists = append(lists, q)
		case q.Type != dns.TypeSRV || slices.Contains(printerTypes, parsed.Type):
			parts = append(parts, q)
		case strings.HasSuffix(parsed.Type, "._tcp"):
			others = append(others, q)
		}
		return func() {}
	})
	defer c.Close()
	for _, list := range firstLists(domain) {
		c.Browse(list.Name)
	}
	services = c.Changes()
	parts = append(parts, others...)
	return services, append(lists[:min(len(lists), most)], parts[:min(len(parts), most)]...)
}

func endpointsOf(s catalog.Summary) (endpoints []netip.AddrPort) {
	for _, addr := range s.Addresses {
		// Port 0 only holds the name (RFC 6763 §8).
		if addr.IsGlobalUnicast() && s.Port != 0 {
			endpoints = append(endpoints, netip.AddrPortFrom(addr, s.Port))
		}
	}
	return endpoints
}
