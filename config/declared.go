package config

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// DeclaredService is a [[service]] table: a service that does not multicast.
type DeclaredService struct {
	Domain wire.Name `toml:"domain"`
	Name   string    `toml:"name"`
	// Type is like "_http._tcp". [Parse] puts it in lower case.
	Type     string   `toml:"type"`
	Subtypes []string `toml:"subtypes"`
	// Host is a label, with Addresses, or a full DNS name, without.
	Host      string       `toml:"host"`
	Addresses []netip.Addr `toml:"addresses"`
	Port      uint16       `toml:"port"`
	TXT       []string     `toml:"txt"`
	// Check lists the service only while its port accepts TCP connections.
	Check bool `toml:"check"`
	// Rules are for the whole domain, which must not be a link's.
	Rules []Rule `toml:"rule"`

	// HostName is set by [Parse]: the label in .local, or the full name.
	HostName wire.Name `toml:"-"`
}

// Printer is a [[printer]] table: a printer or CUPS server that is asked by IPP.
type Printer struct {
	Domain wire.Name `toml:"domain"`
	URI    string    `toml:"uri"`
	Name   string    `toml:"name"`
	Pin    string    `toml:"pin"`
	// Rules are as in a [DeclaredService].
	Rules []Rule `toml:"rule"`
}

// A DeclaredDomain is one in which services or printers are declared.
type DeclaredDomain struct {
	Domain wire.Name
	// Interface is that of the link that has the domain, or would have it if the
	// interface existed. It is empty for a domain of their own.
	Interface string
	// Rules are the link's, or else those of the entry that has any.
	Rules []Rule
}

// A declaration is what services and printers have in common.
type declaration struct {
	table  string
	index  int
	domain wire.Name
	rules  []Rule
}

func (e declaration) path() string { return fmt.Sprint(e.table, ".", e.index) }

func (c *Config) declarations() (list []declaration) {
	for i, s := range c.Services {
		list = append(list, declaration{"service", i, s.Domain, s.Rules})
	}
	for i, p := range c.Printers {
		list = append(list, declaration{"printer", i, p.Domain, p.Rules})
	}
	return list
}

// DeclaredDomains returns the domains of the services and printers, each once.
func (c *Config) DeclaredDomains() (list []DeclaredDomain) {
	links, places := c.allLinks(), map[wire.Name]int{}
	for _, e := range c.declarations() {
		i, listed := places[e.domain.Fold()]
		if !listed {
			l := links.withDomain(e.domain)
			i = len(list)
			places[e.domain.Fold()] = i
			list = append(list, DeclaredDomain{Domain: e.domain, Interface: l.Interface, Rules: l.Rules})
		}
		if list[i].Interface == "" && list[i].Rules == nil {
			list[i].Rules = e.rules
		}
	}
	return list
}

// interfacesIn returns the names that [Link.For] may have put in a domain.
func interfacesIn(domain wire.Name) (names []string) {
	const maxLen = 15
	for label := range domain.Labels() {
		for start := range len(label) {
			for end := start + 1; end <= min(len(label), start+maxLen); end++ {
				part := label[start:end]
				names = append(names, part, dnssd.Fold(part))
				if i := strings.LastIndexByte(part, '-'); i > 0 { // a VLAN's dot
					names = append(names, dnssd.Fold(part[:i]+"."+part[i+1:]))
				}
			}
		}
	}
	return names
}

// claimDeclared claims the domains that are no link's, and sees that each has one
// list of rules at most.
func (c *Config) claimDeclared(d domains) {
	interfaces := map[wire.Name]string{}
	for _, declared := range c.DeclaredDomains() {
		interfaces[declared.Domain.Fold()] = declared.Interface
	}
	claimed, ruled := map[wire.Name]bool{}, map[wire.Name]string{}
	for _, e := range c.declarations() {
		at, domain := e.path(), e.domain.Fold()
		switch owner := withoutIndexes(d.owners[domain]); {
		case interfaces[domain] != "" || claimed[domain]:
		case owner != "":
			d.report(at+".domain", "%q is a %s; use the domain of a link, or a new one, which a merge or share can then name", e.domain, owner)
		default:
			d.claim(at+".domain", e.domain)
			claimed[domain] = d.owners[domain] != ""
		}
		switch {
		case len(e.rules) == 0:
		case interfaces[domain] != "":
			d.report(at+".rule.0", "%q is the domain of the link %q, whose rules apply; write a [[link.rule]] or a [[share]] instead", e.domain, interfaces[domain])
		case ruled[domain] != "":
			d.report(at+".rule.0", "%q has rules already, %s; they apply to the whole domain, so keep them under one entry", e.domain, d.place(ruled[domain]))
		default:
			ruled[domain] = at + ".rule.0"
		}
		d.checkRules(at, e.rules)
	}
}
