package config

import (
	"errors"
	"fmt"
	"strings"

	"github.com/sdproxy/sdproxy/wire"
)

// sharesAddress is the default of listen.dns where there are only shares. They
// need no resolver, so port 53 stays with whoever has it.
const sharesAddress = ":8766"

// Share is a [[share]] table. A nil list was left out.
type Share struct {
	// From is an interface, a pattern or a domain.
	From          string     `toml:"from"`
	To            Interfaces `toml:"to"`
	Services      []Service  `toml:"services"`
	DenyServices  []Service  `toml:"deny_services"`
	Instances     []string   `toml:"instances"`
	DenyInstances []string   `toml:"deny_instances"`
	// Hosts are as in a [Mirror].
	Hosts []string `toml:"hosts"`

	// FromDomain is set by [Parse] if From is a domain.
	FromDomain wire.Name `toml:"-"`

	// Devices are as in a [Rule].
	Devices     []string `toml:"devices"`
	DenyDevices []string `toml:"deny_devices"`

	// Suffix is as in a [Mirror].
	Suffix string `toml:"suffix"`

	// Open is [OpenNone], [OpenPorts] or [OpenDevices]. Empty is the first.
	Open string `toml:"open"`

	// Address is [AddressDevice] or [AddressSelf]. Empty is the first.
	Address string `toml:"address"`

	// Wake has Wake-on-LAN relayed from the targets to the devices that are shared.
	Wake bool `toml:"wake"`
}

// The values of [Share.Address].
const (
	AddressDevice = "device"
	AddressSelf   = "self"
)

// Interfaces are names or patterns, written as a list or as one string.
type Interfaces []string

// UnmarshalText reads names that are separated by commas.
func (list *Interfaces) UnmarshalText(text []byte) error {
	*list = nil
	for name := range strings.SplitSeq(string(text), ",") {
		*list = append(*list, strings.TrimSpace(name))
	}
	return nil
}

// ParseShare reads the value of the --share flag: FROM:TO[,TO...][=SERVICE,...].
func ParseShare(text string) (Share, error) {
	ends, services, filtered := strings.Cut(text, "=")
	from, to, paired := strings.Cut(ends, ":")
	if paired && (from == "" || to == "") {
		return Share{}, errors.New("one side is empty; write FROM:TO or FROM:TO=SERVICE,..., like iot:lan or iot:guest=printers")
	}
	if !paired || strings.Contains(to, ":") {
		return Share{}, errors.New("write FROM:TO or FROM:TO=SERVICE,..., like iot:lan or iot:guest=printers" + invisibleIn(text))
	}
	s := Share{From: from}
	if err := s.To.UnmarshalText([]byte(to)); err != nil || !filtered {
		return s, err
	}
	for word := range strings.SplitSeq(services, ",") {
		var service Service
		if err := service.UnmarshalText([]byte(word)); err != nil {
			return Share{}, fmt.Errorf("%w%s", err, invisibleIn(word))
		}
		s.Services = append(s.Services, service)
	}
	return s, nil
}

// HasOnlyShares reports whether c has shares or joins, and neither links nor remotes.
func (c *Config) HasOnlyShares() bool {
	return len(c.Shares)+len(c.Joins) > 0 && len(c.Links)+len(c.Remotes) == 0
}

// ImpliedLinks returns a link for each share's source that has none of its own.
func (c *Config) ImpliedLinks() (links []Link) {
	written, implied := indexLinks(c.Links), map[string]bool{}
	for _, s := range c.Shares {
		if _, isWritten := written.linkOf(s.From); s.FromDomain.IsRoot() && !isWritten && !implied[s.From] {
			implied[s.From] = true
			links = append(links, Link{Interface: s.From})
		}
	}
	return links
}

// looksLikeInterface tells "eth0.20" and "eth0.*" from a domain or an address:
// only a VLAN's number follows a dot.
func looksLikeInterface(text string) bool {
	name, vlan, dotted := strings.Cut(text, ".")
	if !dotted {
		return true
	}
	return vlan != "" && strings.Trim(vlan, "0123456789.*?[]^-") == "" && strings.Trim(name, "0123456789") != ""
}

// claimSources sorts the shares' sources into domains and interfaces, and claims
// the domains of the links that they imply.
func (c *Config) claimSources(d domains) {
	written, unclaimed, seen := indexLinks(c.Links), c.mergedAndDeclared(), map[string]bool{}
	for i := range c.Shares {
		s, at := &c.Shares[i], fmt.Sprint("share.", i, ".from")
		s.From = strings.TrimSpace(s.From)
		domain, domainErr := wire.ParseName(s.From)
		_, isLink := written.linkOf(s.From)
		isDomain := !looksLikeInterface(s.From) || d.owners[domain.Fold()] != "" || unclaimed[domain.Fold()]
		switch {
		case s.From == "" || s.From == ".":
			d.report(at, `is missing; name the interface whose services to share, like "iot"`)
		case isLink:
		case isDomain && domainErr != nil:
			d.report(at, "%v", domainErr)
		case isDomain:
			s.FromDomain = domain
		case checkInterface(s.From) != nil:
			d.report(at, "%v", checkInterface(s.From))
		case !seen[s.From]:
			d.claimImplied(at, Link{Interface: s.From})
		}
		seen[s.From] = true
	}
}

// mergedAndDeclared returns the folded domains of merges, services and printers.
func (c *Config) mergedAndDeclared() map[wire.Name]bool {
	set := map[wire.Name]bool{}
	for _, m := range c.Merges {
		set[m.Domain.Fold()] = true
	}
	for _, e := range c.declarations() {
		set[e.domain.Fold()] = true
	}
	return set
}

func (d domains) claimImplied(at string, template Link) {
	iface := template.Interface
	if template.IsPattern() {
		iface = "*"
	}
	l, _ := template.For(iface) // an interface's name fits in a label
	switch owner := d.owners[l.Domain.Fold()]; {
	case owner == "":
		d.claim(at, l.Domain)
	case !template.IsPattern():
		d.report(at, "%q would be served as %q, which is already a %s; give it a [[link]] with another domain", iface, l.Domain, withoutIndexes(owner))
	}
}

func (c *Config) checkShares(d domains, links linkIndex, served domainSet) {
	for i := range c.Shares {
		s, at := &c.Shares[i], fmt.Sprint("share.", i)
		source := s.FromDomain
		if source.IsRoot() {
			source, _ = links.domainOf(s.From)
		} else if !served.has(source) {
			d.report(at+".from", `%q is not served here; name an interface, like "iot", or the domain of a [[link]], [[remote]], [[merge]], [[printer]] or [[service]]%s`, s.From, choices(served))
		}
		if len(s.To) == 0 {
			d.report(at+".to", `is missing; name the interfaces that may see it, like ["lan"]`)
		}
		for _, target := range s.To {
			own, isLink := links.domainOf(target)
			if err := checkTarget(target, served); err != nil {
				d.report(at+".to", "%v", err)
			} else if isLink && own.Equal(source) && target != "lo" && target != "lo0" {
				d.report(at+".to", "%q would be shared with itself, and sees its own services already; name another interface", target)
			}
		}
		s.Hosts = d.parseHosts(at+".hosts", s.Hosts)
		s.Devices = d.parseDevices(at+".devices", s.Devices)
		s.DenyDevices = d.parseDevices(at+".deny_devices", s.DenyDevices)
		d.checkSuffix(at+".suffix", s.Suffix)
		c.checkOpen(d.document, at+".open", *s)
		checkShareAddress(d.document, at+".address", *s)
	}
}

func checkShareAddress(d *document, path string, s Share) {
	switch {
	case s.Address != "" && s.Address != AddressDevice && s.Address != AddressSelf:
		d.report(path, "%q is not one of %s, %s", s.Address, AddressDevice, AddressSelf)
	case s.Address == AddressSelf && s.Opens():
		d.report(path, `sends clients to this machine, while "open" admits them to the device's own address; remove "open", and publish the port`)
	}
}

func choices(served domainSet) string {
	if len(served.list) == 0 {
		return ""
	}
	return fmt.Sprintf(": %q", served.examples())
}

func checkTarget(target string, served domainSet) error {
	var network Network
	networkErr := network.UnmarshalText([]byte(target))
	domain, _ := wire.ParseName(target)
	switch {
	case target == "":
		return errors.New(`a name is empty; write an interface, like "lan"`)
	case networkErr == nil && network.Prefix.IsValid(), target == "private", target == "links":
		return fmt.Errorf("%q is a network; name its interface, or give it a [[link.rule]] with clients", target)
	case !looksLikeInterface(target) && (served.has(domain) || domain.Within(wire.MustName("arpa"))):
		return fmt.Errorf(`%q is a domain; name an interface, like "lan"`, target)
	}
	return checkInterface(target)
}
