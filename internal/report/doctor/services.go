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

// A service is one that was found, with as much as is known of it.
type service struct {
	instance, serviceType string
	// unusable says why the proxy serves it to nobody.
	unusable  string
	endpoints []netip.AddrPort
	mirror    netip.Addr // valid if it is a mirror's copy
}

func serviceNamed(name, domain wire.Name) (service, bool) {
	parsed, _ := dnssd.Parse(name, domain)
	return service{instance: parsed.Label, serviceType: parsed.Type}, parsed.Shape == dnssd.Instance
}

func (s service) String() string {
	// In a list, an instance must not seem to end early with a type of its own.
	instance := strings.ReplaceAll(escape.Field(wire.Printable(s.instance)), "(_", `\(_`)
	return instance + " (" + strings.ReplaceAll(catalog.DisplayType(s.serviceType), ")", `\)`) + ")"
}

func namesOf(services []service) string {
	var names []string
	for _, s := range services {
		names = append(names, s.String())
	}
	slices.Sort(names)
	return few(slices.Compact(names))
}

func listing(prefix string, domain wire.Name) wire.Question {
	name, _ := dnssd.Join(prefix, domain) // too long a name finds nothing
	return wire.Question{Name: name, Type: dns.TypePTR}
}

// answers are records by their folded question.
type answers map[wire.Question][]heardRecord

func (a answers) to(name wire.Name, rrtype uint16) []heardRecord {
	return a[wire.Question{Name: name, Type: rrtype}.Fold()]
}

// lists returns the questions for the instances of printers and of the listed
// types. Some printers do not answer for the list of types.
func (a answers) lists(domain wire.Name) (questions []wire.Question) {
	for _, serviceType := range printerTypes {
		questions = append(questions, listing(serviceType, domain))
	}
	for _, r := range a.to(listing(dnssd.TypesPrefix, domain).Name, dns.TypePTR) {
		target, _ := r.Target()
		if !slices.ContainsFunc(questions, func(q wire.Question) bool { return q.Name.Equal(target) }) {
			questions = append(questions, wire.Question{Name: target, Type: dns.TypePTR})
		}
	}
	return questions
}

// missing returns the next questions of a client that lists a domain and
// resolves its printers.
func (a answers) missing(domain wire.Name) (questions []wire.Question) {
	const most = 24
	want := func(name wire.Name, rrtype uint16) []heardRecord {
		known := a.to(name, rrtype)
		q := wire.Question{Name: name, Type: rrtype}
		if len(known) == 0 && !slices.Contains(questions, q) {
			questions = append(questions, q)
		}
		return known
	}
	// These are asked again whatever is known, as others may yet answer.
	questions = append(questions, listing(dnssd.TypesPrefix, domain))
	for _, serviceType := range printerTypes {
		questions = append(questions, listing(serviceType, domain))
	}
	for _, serviceType := range printerTypes {
		for _, ptr := range a.to(listing(serviceType, domain).Name, dns.TypePTR) {
			instance, _ := ptr.Target()
			for _, srv := range want(instance, dns.TypeSRV) {
				host, _ := srv.Target()
				if len(want(host, dns.TypeA)) == 0 {
					want(host, dns.TypeAAAA)
				}
			}
		}
	}
	for _, list := range a.lists(domain) {
		want(list.Name, list.Type)
	}
	return questions[:min(len(questions), most)]
}

// services returns those of a domain, printers first.
func (a answers) services(domain wire.Name) (services []service) {
	for _, list := range a.lists(domain) {
		for _, ptr := range a.to(list.Name, dns.TypePTR) {
			name, _ := ptr.Target()
			s, isService := serviceNamed(name, domain)
			if isService {
				s.mirror, s.endpoints = ptr.mirror, a.endpoints(name)
				services = append(services, s)
			}
		}
	}
	return services
}

func (a answers) endpoints(instance wire.Name) (endpoints []netip.AddrPort) {
	for _, srv := range a.to(instance, dns.TypeSRV) {
		host, _ := srv.Target()
		for _, r := range slices.Concat(a.to(host, dns.TypeA), a.to(host, dns.TypeAAAA)) {
			// Port 0 only holds the name (RFC 6763 §8).
			if addr, _ := r.Addr(); addr.IsGlobalUnicast() && srv.Port() != 0 {
				endpoints = append(endpoints, netip.AddrPortFrom(addr, srv.Port()))
			}
		}
	}
	slices.SortFunc(endpoints, netip.AddrPort.Compare)
	return endpoints
}
