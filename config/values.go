package config

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A Duration is written with its unit, as in "1.5s".
type Duration struct{ time.Duration }

// UnmarshalText reads a duration greater than zero.
func (d *Duration) UnmarshalText(text []byte) (err error) {
	d.Duration, err = time.ParseDuration(strings.TrimSpace(string(text)))
	if err != nil || d.Duration <= 0 {
		return fmt.Errorf(`%q is not a length of time; write one with its unit, like "1.5s" or "10m"`, text)
	}
	return nil
}

// A Network is a prefix or, if that is not valid, a Name: "private", "links",
// or an interface's name or pattern.
type Network struct {
	Prefix netip.Prefix
	Name   string
}

// UnmarshalText reads a CIDR, an address or a name.
func (n *Network) UnmarshalText(raw []byte) error {
	text := strings.TrimSpace(string(raw))
	if addr, err := netip.ParseAddr(text); err == nil {
		*n = Network{Prefix: netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())}
	} else if prefix, err := netip.ParsePrefix(text); err == nil {
		*n = Network{Prefix: prefix.Masked()}
	} else if strings.Trim(text, "0123456789.*") == "" || checkInterface(text) != nil {
		return fmt.Errorf(`%q is not a network; write a CIDR like "192.168.1.0/24", an address, an interface name, "private" or "links"`, text)
	} else {
		*n = Network{Name: text}
	}
	return nil
}

func checkInterface(name string) error {
	const maxLen = 15
	switch _, err := path.Match(name, ""); {
	case name == "":
		return errors.New(`no interface is named; write one like interface = "br-lan"`)
	case err != nil, strings.ContainsAny(name, "/: ,\t\n"):
		return fmt.Errorf(`%q is not an interface name or a pattern like "vlan*"`, name)
	case len(name) > maxLen && !isPattern(name):
		return fmt.Errorf(`%q is longer than an interface name can be; "ip link" lists them%s`, name, invisibleIn(name))
	}
	return nil
}

func isPattern(name string) bool { return strings.ContainsAny(name, "*?[") }

// A Service is a service type or a named set of them.
type Service struct {
	// Types are in lower case. The set "all" is the one type "*".
	Types []string
	// Name is the type or set as it was written, if it was.
	Name string
}

// UnmarshalText reads a type, such as "_ipp._tcp", or a set, such as "printers".
func (s *Service) UnmarshalText(text []byte) (err error) {
	s.Name = strings.TrimSpace(string(text))
	s.Types, err = dnssd.Expand(s.Name)
	return err
}

const placeholder = "{interface}"

// IsPattern reports whether l stands for any number of interfaces.
func (l Link) IsPattern() bool { return isPattern(l.Interface) }

// For returns l as it applies to one interface, with its domains filled in.
// A dot in the interface's name becomes a hyphen there.
func (l Link) For(iface string) (Link, error) {
	fill := func(template wire.Name) (wire.Name, error) {
		labels := slices.Collect(template.Labels())
		for i, label := range labels {
			labels[i] = strings.ReplaceAll(label, placeholder, strings.ReplaceAll(iface, ".", "-"))
		}
		return wire.Name{}.Child(labels...)
	}
	if l.Domain.IsRoot() {
		l.Domain = wire.MustName(placeholder + ".home.arpa")
	}
	if l.HostDomain.IsRoot() {
		l.HostDomain = l.Domain
	}
	var domainErr, hostErr error
	l.Interface = iface
	l.Domain, domainErr = fill(l.Domain)
	l.HostDomain, hostErr = fill(l.HostDomain)
	if domainErr != nil {
		return l, domainErr
	}
	return l, hostErr
}

// ParseLink reads the value of the --link flag: IFACE or IFACE=DOMAIN.
func ParseLink(text string) (l Link, err error) {
	iface, domain, named := strings.Cut(text, "=")
	l.Interface, err = iface, checkInterface(iface)
	if err == nil && named {
		l.Domain, err = wire.ParseName(domain)
	}
	return l, err
}

// Includes reports whether a domain is one of the merge's sources.
func (m Merge) Includes(domain wire.Name) bool {
	return slices.ContainsFunc(m.From, func(from wire.Name) bool {
		first, parent := from.Cut()
		return from.Equal(domain) || first == "*" && domain.Within(parent) && !domain.Equal(parent)
	})
}
