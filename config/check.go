package config

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// ErrNoLink is among the errors for a configuration with nothing to serve.
var ErrNoLink = errors.New("nothing to serve: add a [[share]], a [[join]], a [[link]], a [[remote]], a [[printer]] or a [[service]] to the configuration, or pass --share or --link")

var (
	dialects  = []string{"session-signal-01", "session-signal-05", "push-2017"}
	logLevels = []string{"debug", "info", "warn", "error"}
)

func (c *Config) check(d *document) {
	if c.IsEmpty() && !c.AllowEmpty {
		d.problems = append(d.problems, d.nothingToServe())
	}
	if !slices.Contains(logLevels, c.LogLevel) {
		d.report("log_level", "%q is not one of %s", c.LogLevel, strings.Join(logLevels, ", "))
	}
	if c.StateDir == "" {
		d.report("state_dir", "is empty; name a directory, or remove the key")
	}
	for _, addr := range c.Addresses {
		if !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() {
			d.report("addresses", "%v is no address that a client can reach", addr)
		}
	}
	d.checkRange("query_wait", c.QueryWait, 100*time.Millisecond, 30*time.Second)
	d.checkRange("reconfirm_wait", c.ReconfirmWait, time.Second, time.Minute)
	d.checkRange("push.keepalive", c.Push.Keepalive, 10*time.Second, 24*time.Hour)
	d.checkRange("push.inactivity", c.Push.Inactivity, 5*time.Second, 24*time.Hour)
	d.checkPair("tls", c.TLS.Cert, c.TLS.Key)
	c.checkListeners(d)
	c.checkLimits(d)
	c.checkFirewall(d)
	c.checkDomains(d)
	c.checkEntries(d)
	for i, r := range c.Remotes {
		r.check(d, fmt.Sprint("remote.", i))
	}
	for i, l := range c.Links {
		d.checkRules(fmt.Sprint("link.", i), l.Rules)
	}
	for i, realm := range c.Realms {
		if len(realm.Networks) == 0 {
			d.report(fmt.Sprint("realm.", i, ".networks"), "is missing; list the realm's addresses")
		}
	}
}

func (d *document) nothingToServe() error {
	switch {
	case d.file == "":
		return ErrNoLink
	case len(bytes.TrimSpace(d.text)) == 0:
		return fmt.Errorf("%s is empty, so there is %w", d.file, ErrNoLink)
	}
	return fmt.Errorf("%s names %w", d.file, ErrNoLink)
}

func (d *document) checkRange(path string, value Duration, least, most time.Duration) {
	if value.Duration < least || value.Duration > most {
		d.report(path, "%v is out of range; choose from %v to %v", value, least, most)
	}
}

func (d *document) checkPair(table, cert, key string) {
	if cert != "" && key == "" {
		d.report(table+".cert", "needs key as well")
	} else if key != "" && cert == "" {
		d.report(table+".key", "needs cert as well")
	}
}

// parseHosts returns host patterns in lower case and without .local. The result
// is nil only if the list is.
func (d *document) parseHosts(path string, hosts []string) []string {
	patterns := slices.Clone(hosts)
	for i, host := range hosts {
		pattern, err := dnssd.ParseHostPattern(host)
		if err != nil {
			d.report(path, "%v", err)
		}
		patterns[i] = pattern
	}
	return patterns
}

func (d *document) checkRules(table string, rules []Rule) {
	for i, r := range rules {
		at := fmt.Sprint(table, ".rule.", i)
		d.refuseSSDP(at+".services", r.Services)
		rules[i].Hosts = d.parseHosts(at+".hosts", r.Hosts)
		rules[i].Devices = d.parseDevices(at+".devices", r.Devices)
		rules[i].DenyDevices = d.parseDevices(at+".deny_devices", r.DenyDevices)
	}
}

func (d *document) refuseSSDP(path string, services []Service) {
	for _, s := range services {
		if slices.ContainsFunc(s.Types, dnssd.IsSSDP) {
			d.report(path, "%q is SSDP, which only a [[share]] or a [[join]] carries; name it in one of those", s.Name)
		}
	}
}

func (c *Config) checkListeners(d *document) {
	used := map[string]string{}
	check := func(path, address string) {
		host, port, err := net.SplitHostPort(address)
		_, portErr := strconv.ParseUint(port, 10, 16)
		_, hostErr := netip.ParseAddr(host)
		isHost := hostErr == nil || host == "" || host == "localhost"
		switch {
		case err != nil || portErr != nil || !isHost:
			d.report(path, `%q is not an address to listen on; write one like ":53", "192.168.1.1:53" or "[::1]:53"`, address)
		case used[address] != "" && port != "0":
			d.report(path, "%q is taken by %s; choose another port", address, used[address])
		}
		used[address] = path
	}
	for _, address := range c.Listen.DNS {
		check("listen.dns", address)
	}
	for _, address := range c.Listen.TLS {
		check("listen.tls", address)
	}
	if c.Listen.Status != "" {
		check("listen.status", c.Listen.Status)
	}
	for _, draft := range c.Listen.Drafts {
		check("listen.drafts", draft.Address)
		if !slices.Contains(dialects, draft.Dialect) {
			d.report("listen.drafts", "dialect %q is not one of %s", draft.Dialect, strings.Join(dialects, ", "))
		}
	}
}

func (c *Config) checkLimits(d *document) {
	for field, value := range reflect.ValueOf(c.Limits).Fields() {
		least := int64(1)
		if field.Name == "QueryRate" {
			least = 3 // one query is two packets on a dual-stack link
		}
		if value.Int() < least {
			d.report("limits."+field.Tag.Get("toml"), "must be at least %d", least)
		}
	}
}

func (r Remote) check(d *document, at string) {
	d.checkPair(at, r.Cert, r.Key)
	d.checkRules(at, r.Rules)
	chosen := map[string]bool{"ca": r.CA != "", "pin": r.Pin != "", "dane": r.DANE, "insecure": r.Insecure}
	maps.DeleteFunc(chosen, func(_ string, set bool) bool { return !set })
	if len(chosen) > 1 {
		d.report(at, "has %s; choose one way to trust the server", strings.Join(slices.Sorted(maps.Keys(chosen)), " and "))
	}
	if r.DANE && r.Server != "" {
		d.report(at+".dane", "works only for a discovered server; remove server, or use pin")
	}
	if strings.ContainsAny(r.Server, "/ ") {
		d.report(at+".server", `%q is not a server; write one like "10.8.0.1:853"`, r.Server)
	}
}

// domains notes which key has claimed each domain. For a pattern, a domain
// holds "*" in place of the interface.
type domains struct {
	*document
	owners map[wire.Name]string
}

func (c *Config) checkDomains(doc *document) {
	d := domains{doc, map[wire.Name]string{}}
	own := c.checkLinks(d)
	for i, r := range c.Remotes {
		d.claim(fmt.Sprint("remote.", i, ".domain"), r.Domain)
		if !r.HostDomain.IsRoot() && !r.HostDomain.Equal(r.Domain) {
			d.claim(fmt.Sprint("remote.", i, ".host_domain"), r.HostDomain)
		}
	}
	c.claimSources(d)
	for i, m := range c.Merges {
		d.claim(fmt.Sprint("merge.", i, ".domain"), m.Domain)
	}
	c.claimDeclared(d)
	sources := newDomainSet(d.claimedAs("link.domain", "share.from", "remote.domain", "service.domain", "printer.domain"))
	for i, m := range c.Merges {
		at := fmt.Sprint("merge.", i)
		if len(m.From) == 0 {
			d.report(at+".from", "is missing; list the domains to merge")
		}
		for _, from := range m.From {
			if !sources.hasBelow(from) {
				d.require(at+".from", from, sources)
			}
		}
	}
	links, served := c.allLinks(), newDomainSet(slices.Concat(sources.list, d.claimedAs("merge.domain")))
	c.checkShares(d, links, served)
	c.checkJoins(d)
	for i, l := range c.Links {
		for j := range l.Mirrors {
			m, at := &l.Mirrors[j], fmt.Sprint("link.", i, ".mirror.", j)
			domain, isInterface := links.domainOf(strings.Join(slices.Collect(m.From.Labels()), "."))
			if isInterface && !served.has(m.From) {
				m.From = domain
			}
			d.require(at+".from", m.From, served)
			if m.From.Equal(own[i]) {
				d.report(at+".from", "is this link's own domain; name the domain whose services should appear here")
			}
			if len(m.Services)+len(m.Hosts) == 0 {
				d.report(at+".services", `is missing; list what to mirror, like ["printers"] or ["all"], or set hosts`)
			}
			d.refuseSSDP(at+".services", m.Services)
			m.Hosts = d.parseHosts(at+".hosts", m.Hosts)
			d.checkSuffix(at+".suffix", m.Suffix)
		}
	}
	d.checkHostname("hostname", c.Hostname)
	for i, peer := range c.Peers {
		at := fmt.Sprint("peer.", i, ".hostname")
		d.checkHostname(at, peer.Hostname)
		if peer.Hostname.Equal(c.Hostname) {
			d.report(at, "is this proxy's own hostname; give each proxy its own")
		}
	}
}

// checkLinks returns the domain of each link.
func (c *Config) checkLinks(d domains) (own []wire.Name) {
	interfaces := map[string]bool{}
	for i, template := range c.Links {
		at, iface := fmt.Sprint("link.", i), template.Interface
		if template.IsPattern() {
			iface = "*"
		}
		l, fillErr := template.For(iface)
		own = append(own, l.Domain)
		switch err := checkInterface(template.Interface); {
		case err != nil:
			d.report(at+".interface", "%v", err)
		case interfaces[template.Interface]:
			d.report(at+".interface", "%q is in two links; keep one", template.Interface)
		case fillErr != nil:
			d.report(at+".domain", "with the interface's name filled in: %v", fillErr)
		case template.IsPattern() && (l.Domain == template.Domain || l.HostDomain == template.HostDomain):
			d.report(at+".domain", "the interface is a pattern, so each domain needs %s in it", placeholder)
		default:
			// Two patterns may share a template: their interfaces differ.
			if !template.IsPattern() || d.owners[l.Domain.Fold()] == "" {
				d.claim(at+".domain", l.Domain)
			}
			if !l.HostDomain.Equal(l.Domain) && (!template.IsPattern() || d.owners[l.HostDomain.Fold()] == "") {
				d.claim(at+".host_domain", l.HostDomain)
			}
		}
		interfaces[template.Interface] = true
	}
	return own
}

func (d domains) claim(path string, domain wire.Name) {
	padded := slices.ContainsFunc(slices.Collect(domain.Labels()), func(label string) bool { return label != strings.TrimSpace(label) })
	const maxLen = 180 // leaves room for an instance and its type
	switch owner := d.owners[domain.Fold()]; {
	case domain.IsRoot():
		d.report(path, `is missing; write a domain like "office.home.arpa"`)
	case domain.Within(dnssd.Local):
		d.report(path, `%q is in .local, which belongs to multicast; use a domain like "office.home.arpa"`, domain)
	case padded:
		d.report(path, "%q has a space at the start or end of a label; remove it", domain)
	case domain.Len() > maxLen:
		d.report(path, "is too long to hold a service's name; keep it under %d bytes", maxLen)
	case owner != "":
		d.report(path, "%q is already a %s; each link, remote and merge needs its own", domain, withoutIndexes(owner))
	default:
		d.owners[domain.Fold()] = path
	}
}

func (d domains) claimedAs(keys ...string) (claimed []wire.Name) {
	for domain, owner := range d.owners {
		if slices.Contains(keys, withoutIndexes(owner)) {
			claimed = append(claimed, domain)
		}
	}
	slices.SortFunc(claimed, wire.Name.Compare)
	return claimed
}

func (d domains) require(at string, domain wire.Name, known domainSet) {
	if domain.IsRoot() {
		d.report(at, "is missing; name the domain of a link or a remote")
	} else if !known.has(domain) {
		d.report(at, "%q is not served here; choose from %q", domain, known.examples())
	}
}

func (d domains) checkHostname(path string, hostname wire.Name) {
	if text := strings.TrimSuffix(hostname.ZoneText(), "."); !strings.Contains(text, ".") || strings.Contains(text, `\`) || hostname.Within(dnssd.Local) {
		d.report(path, `%q is not a host name outside .local; write one like "sdproxy.home.arpa"`, hostname)
	}
	for domain := hostname.Fold(); !domain.IsRoot(); _, domain = domain.Cut() {
		if owner := d.owners[domain]; owner != "" { // RFC 8766 §6.2
			d.report(owner, "%q holds the %s %q, which a device could then claim; change one of them", domain, withoutIndexes(path), hostname)
		}
	}
}
