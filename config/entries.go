package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	maxLabelLen = 63
	maxTextLen  = 255
	// maxTXTLen leaves room for names in a multicast packet (RFC 6762 §17).
	maxTXTLen = 8192
)

// entries checks each [[service]] and [[printer]], by itself and against those
// before it.
type entries struct {
	*document
	firsts map[entryKey]string // paths
	hosts  map[entryKey][]netip.Addr
}

// An entryKey is something that must be unique in a domain.
type entryKey struct {
	domain     wire.Name
	kind, text string
}

func (c *Config) checkEntries(doc *document) {
	d := entries{doc, map[entryKey]string{}, map[entryKey][]netip.Addr{}}
	for i := range c.Services {
		d.checkService(fmt.Sprint("service.", i), &c.Services[i])
	}
	for i := range c.Printers {
		d.checkPrinter(fmt.Sprint("printer.", i), &c.Printers[i])
	}
}

// earlier returns the path of another entry with the key, or "".
func (d entries) earlier(at string, key entryKey) string {
	first := d.firsts[key]
	if first == "" {
		d.firsts[key] = at
	}
	return first
}

func (d entries) checkService(at string, s *DeclaredService) {
	s.Type = d.parseType(at+".type", s.Type)
	if s.Name == "" {
		d.report(at+".name", `is missing; write what people should see, like "Team Wiki"`)
	} else {
		d.checkName(at+".name", s.Name, s.Type, s.Domain)
	}
	d.checkSubtypes(at+".subtypes", s)
	d.checkHost(at, s)
	d.checkTXT(at+".txt", s.TXT)
	if s.Port == 0 {
		d.report(at+".port", "is missing or 0; write the service's port, from 1 to 65535")
	}
	if s.Check && strings.HasSuffix(s.Type, "._udp") {
		d.report(at+".check", "connects by TCP, and %q is a UDP service; remove check", s.Type)
	}
}

// parseType returns "" for what is no type.
func (d entries) parseType(at, text string) string {
	text = strings.TrimSpace(text)
	types, err := dnssd.Expand(text)
	switch {
	case text == "":
		d.report(at, `is missing; write a service type like "_http._tcp"`)
	case err == nil && !strings.Contains(text, "."):
		d.report(at, `%q is a set of types; write one type, like "_http._tcp"`, text)
	case strings.Contains(text, "._sub."):
		d.report(at, `%q is a subtype; write the type alone, like "_http._tcp", and list the rest in subtypes`, text)
	case err != nil || !isType(types[0]):
		d.report(at, `%q is not a service type; write one like "_http._tcp" or "_sip._udp"`, text)
	default:
		return types[0]
	}
	return ""
}

func isType(text string) bool {
	name, _, _ := strings.Cut(text, ".")
	return strings.HasPrefix(name, "_") && isHostLabel(name)
}

func isHostLabel(label string) bool {
	return strings.Trim(dnssd.Fold(label), "abcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}

// fits reports whether labels and a service type make a name in domain.
func fits(domain wire.Name, serviceType string, labels ...string) bool {
	_, err := domain.Child(append(labels, strings.Split(serviceType, ".")...)...)
	return err == nil || serviceType == ""
}

// checkName follows RFC 6763 §4.1.1.
func (d entries) checkName(at, name, serviceType string, domain wire.Name) {
	switch {
	case len(name) > maxLabelLen:
		d.report(at, "is %d bytes long; shorten it to %d", len(name), maxLabelLen)
	case strings.ContainsFunc(name, unicode.IsControl):
		d.report(at, "%q has a control character; remove it", name)
	case strings.TrimSpace(name) == "":
		d.report(at, `is only spaces; write what people should see, like "Lobby"`)
	case !fits(domain, serviceType, name):
		d.report(at, "makes too long a name with its type and domain; shorten one of them")
	case serviceType != "":
		if first := d.earlier(at, entryKey{domain.Fold(), serviceType, dnssd.Fold(name)}); first != "" {
			d.report(at, "%q is already a %s service in this domain, %s; give each its own name", name, serviceType, d.place(first))
		}
	}
}

func (d entries) checkSubtypes(at string, s *DeclaredService) {
	listed := map[string]bool{}
	for _, subtype := range s.Subtypes {
		switch {
		case subtype == "" || strings.Contains(subtype, ".") || strings.ContainsFunc(subtype, unicode.IsControl):
			d.report(at, `%q is not a subtype; write its one label, like "_printer", without ._sub and the type`, subtype)
		case !fits(s.Domain, s.Type, subtype, "_sub"):
			d.report(at, "%q is too long; shorten it, to %d bytes at most", subtype, maxLabelLen)
		case listed[dnssd.Fold(subtype)]:
			d.report(at, "%q is listed twice; keep one", subtype)
		}
		listed[dnssd.Fold(subtype)] = true
	}
}

func (d entries) checkHost(at string, s *DeclaredService) {
	text := strings.TrimSpace(s.Host)
	name, err := wire.ParseName(text)
	_, notAddress := netip.ParseAddr(strings.Trim(text, "[]"))
	label, parent := name.Cut()
	isLabel := parent.IsRoot() || parent.Equal(dnssd.Local)
	isOdd := slices.ContainsFunc(slices.Collect(name.Labels()), func(label string) bool { return !isHostLabel(label) })
	switch {
	case text == "" || text == ".":
		d.report(at+".host", `is missing; write a label like "wiki", with addresses, or a full DNS name, without`)
	case notAddress == nil:
		d.report(at+".host", `%q is an address; list it in addresses, and write a label here, like "wiki"`, text)
	case err != nil:
		d.report(at+".host", `%v; write a label like "wiki", or a full DNS name`, err)
	case isOdd || !isLabel && name.Within(dnssd.Local):
		d.report(at+".host", `%q is not a host's name; use letters, digits and hyphens, like "wiki" or "wiki.example.com"`, text)
	case isLabel && len(s.Addresses) == 0:
		d.report(at+".host", `%q has no addresses; add some, like addresses = ["10.20.0.8"], or write the host's full DNS name`, text)
	case isLabel:
		s.HostName, _ = dnssd.Local.Child(label) // one label always fits
		d.checkAddresses(at+".addresses", s)
	case len(s.Addresses) > 0:
		d.report(at+".addresses", "%q is a full DNS name, so its addresses come from DNS; remove them, or write host = %q", text, label)
	default:
		s.HostName = name
	}
}

func (d entries) checkAddresses(at string, s *DeclaredService) {
	broadcast := netip.AddrFrom4([4]byte{255, 255, 255, 255})
	listed := map[netip.Addr]bool{}
	for i := range s.Addresses {
		addr := s.Addresses[i].Unmap()
		s.Addresses[i] = addr
		switch {
		case !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || addr == broadcast:
			d.report(at, `%v is no address that a client can reach; write the host's own, like "10.20.0.8"`, addr)
		case addr.IsLinkLocalUnicast() || addr.Zone() != "":
			d.report(at, "%q works only on its own network; write an address that is routed", addr)
		case listed[addr]:
			d.report(at, "%v is listed twice; keep one", addr)
		}
		listed[addr] = true
	}
	key := entryKey{s.Domain.Fold(), "host", s.HostName.Fold().String()}
	sorted := slices.SortedFunc(slices.Values(s.Addresses), netip.Addr.Compare)
	if first := d.earlier(at, key); first == "" {
		d.hosts[key] = sorted
	} else if !slices.Equal(d.hosts[key], sorted) {
		d.report(at, "the host %q has other addresses %s; list the same in both, or use another label", s.Host, d.place(first))
	}
}

// checkTXT follows RFC 6763 §6.
func (d entries) checkTXT(at string, texts []string) {
	total, keys := 0, map[string]bool{}
	for _, text := range texts {
		key, _, _ := strings.Cut(text, "=")
		switch {
		case text == "" && len(texts) == 1: // an empty record
		case key == "" || strings.ContainsFunc(key, func(c rune) bool { return c < ' ' || c > '~' }):
			d.report(at, `%.40q does not start with a key in plain ASCII; write "key=value" or "key"`, text)
		case len(text) > maxTextLen:
			d.report(at, "the string for %.40q is %d bytes long; shorten it to %d", key, len(text), maxTextLen)
		case keys[dnssd.Fold(key)]:
			d.report(at, "the key %q is there twice, and clients read only the first; keep one", key)
		}
		keys[dnssd.Fold(key)] = true
		total += 1 + len(text)
	}
	if total > maxTXTLen {
		d.report(at, "is %d bytes in all; shorten it to %d, or to 1300 so that it fits one packet", total, maxTXTLen)
	}
}

func (d entries) checkPrinter(at string, p *Printer) {
	p.URI, p.Pin = strings.TrimSpace(p.URI), strings.TrimSpace(p.Pin)
	if p.URI == "" {
		d.report(at+".uri", `is missing; write one like "ipp://10.20.0.9/ipp/print"`)
		return
	}
	if err := (ipp.Target{URI: p.URI}).Check(); err != nil {
		d.report(at+".uri", "%v", err)
		return
	}
	if err := (ipp.Target{URI: p.URI, Pin: p.Pin}).Check(); err != nil {
		d.report(at+".pin", "%v", err)
	}
	if first := d.earlier(at+".uri", entryKey{p.Domain.Fold(), "uri", p.URI + " " + p.Name}); first != "" {
		d.report(at+".uri", "%q is already in this domain, %s; keep one", p.URI, d.place(first))
		return
	}
	if p.Name == "" {
		return
	}
	scheme, _, _ := strings.Cut(dnssd.Fold(p.URI), ":")
	reported := len(d.problems)
	d.checkName(at+".name", p.Name, "_"+scheme+"._tcp", p.Domain)
	if err := (ipp.Target{URI: p.URI, Name: p.Name}).Check(); err != nil && len(d.problems) == reported {
		d.report(at+".name", "%v", err)
	}
}
