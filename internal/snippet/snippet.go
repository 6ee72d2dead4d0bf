// Package snippet writes the configuration that makes a resolver send a
// proxy's zones to it.
package snippet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

// Options adjusts a snippet.
type Options struct {
	// Target is where the resolver reaches the proxy, if not as configured.
	Target netip.AddrPort
	// ClientSubnet has dnsmasq name each client by EDNS Client Subnet.
	ClientSubnet bool
}

type writer struct {
	strings.Builder
	Options
	config *config.Config
	plan   *plan.Plan
	zones  []bridge.ZoneInfo // without those of the proxies' own names
}

// For returns the snippet for a resolver: "dnsmasq", "unbound" or "bind".
func For(resolver string, cfg *config.Config, p *plan.Plan, options Options) (string, error) {
	w := &writer{Options: options, config: cfg, plan: p}
	w.zones = slices.DeleteFunc(p.Bridge.Served(), func(z bridge.ZoneInfo) bool { return z.IsServer })
	write, known := map[string]func() error{"dnsmasq": w.dnsmasq, "unbound": w.unbound, "bind": w.bind}[strings.ToLower(resolver)]
	if !known {
		return "", fmt.Errorf("%q is not one of dnsmasq, unbound and bind", resolver)
	}
	if !w.Target.IsValid() {
		w.Target = p.DNSAddress(cfg)
	}
	if !w.Target.IsValid() {
		return "", errors.New("cannot tell at which address the proxy answers DNS; set listen.dns, or pass --address")
	}
	if note := Note(cfg, p, options); note != "" {
		comment := "#"
		if strings.EqualFold(resolver, "bind") {
			comment = ";"
		}
		w.line("%s Note: %s.", comment, note)
	}
	err := write()
	return w.String(), err
}

// Note says what the resolver still needs in order to see the shares, if anything.
func Note(cfg *config.Config, p *plan.Plan, options Options) string {
	if note := p.ResolverNote(cfg); note != "" {
		return note
	}
	if len(p.Targets) > 0 && len(cfg.TrustedResolvers) > 0 && !options.ClientSubnet {
		return "a resolver in trusted_resolvers shows each client its shares only if it sends Client Subnet; for dnsmasq, add --client-subnet"
	}
	return ""
}

func (w *writer) line(format string, args ...any) { fmt.Fprintf(w, format+"\n", args...) }

// ownAddresses returns those for the proxy's name. Asked over loopback, the
// proxy itself would give that address, which is of no use to a client.
func (w *writer) ownAddresses() []netip.Addr {
	if len(w.config.Addresses) == 0 && !w.Target.Addr().IsLoopback() {
		return []netip.Addr{w.Target.Addr()}
	}
	return w.plan.Addresses()
}

func (w *writer) hostRecords() (records []wire.Record) {
	const ttl = 300
	for _, addr := range w.ownAddresses() {
		records = append(records, wire.NewAddress(w.config.Hostname, ttl, addr))
	}
	for _, peer := range w.config.Peers {
		for _, addr := range peer.Addresses {
			records = append(records, wire.NewAddress(peer.Hostname, ttl, addr))
		}
	}
	return records
}

func (w *writer) dnsmasq() error {
	w.line("# Send sdproxy's zones to it, and accept private addresses from them.")
	var written []wire.Name
	for _, z := range w.zones {
		domain := dnsmasqDomain(z.Apex)
		if _, parent := domain.Cut(); parent.IsRoot() && domain != z.Apex {
			return fmt.Errorf("dnsmasq cannot name the domain %q; use only letters, digits, hyphens and spaces in its last two labels", z.Apex)
		} else if domain != z.Apex {
			w.line("# dnsmasq cannot name %s, so all of its parent is sent.", z.Apex.ZoneText())
		}
		if slices.Contains(written, domain) {
			continue
		}
		written = append(written, domain)
		text := strings.Join(slices.Collect(domain.Labels()), ".")
		w.line("server=/%s/%v#%d", text, w.Target.Addr(), w.Target.Port())
		if holdsHosts(domain) {
			w.line("rebind-domain-ok=/%s/", text)
		}
	}
	w.line("# The name at which clients find DNS Push.")
	// On the proxy's own machine, dnsmasq can follow the links' addresses.
	local := len(w.config.Addresses) == 0 && w.Target.Addr().IsLoopback()
	for _, iface := range w.plan.ClientInterfaces() {
		if local && isPlain(iface.Name, "-_.") {
			w.line("interface-name=%s,%s", strings.TrimSuffix(w.config.Hostname.ZoneText(), "."), iface.Name)
		}
	}
	for _, r := range w.hostRecords() {
		if addr, _ := r.Addr(); !local || !r.Name.Equal(w.config.Hostname) {
			w.line("host-record=%s,%v", strings.TrimSuffix(r.Name.ZoneText(), "."), addr)
		}
	}
	if w.ClientSubnet {
		w.line("# Name each client, in place of whatever it claims. Every upstream server sees this.")
		w.line("add-subnet=32,128\nstrip-subnet")
	}
	return nil
}

// dnsmasqDomain returns the longest suffix of apex that dnsmasq takes literally.
// It has no escapes, and would turn Unicode into Punycode.
func dnsmasqDomain(apex wire.Name) wire.Name {
	domain := apex
	for label, rest := apex.Cut(); label != ""; label, rest = rest.Cut() {
		if !isPlain(label, "-_ ") || strings.Contains(label, "  ") {
			domain = rest
		}
	}
	return domain
}

func isPlain(text, punctuation string) bool {
	return strings.Trim(dnssd.Fold(text), "abcdefghijklmnopqrstuvwxyz0123456789"+punctuation) == ""
}

func holdsHosts(apex wire.Name) bool {
	first, _ := apex.Cut()
	return !dnssd.IsReverse(apex) && first != "_dns-sd"
}

func (w *writer) unbound() error {
	w.line("server:")
	if w.Target.Addr().IsLoopback() {
		w.line("    do-not-query-localhost: no")
	}
	w.line("    # The name at which clients find DNS Push.")
	for _, r := range w.hostRecords() {
		w.line(`    local-data: "%v"`, r)
	}
	w.line("    # Unbound would answer for home.arpa and private reverse zones by itself.")
	for _, z := range w.zones {
		w.line(`    local-zone: "%s" transparent`, z.Apex.ZoneText())
		if !w.config.DNSSEC.Enabled {
			w.line(`    domain-insecure: "%s"`, z.Apex.ZoneText())
		}
		if holdsHosts(z.Apex) {
			w.line(`    private-domain: "%s"`, z.Apex.ZoneText())
		}
	}
	w.line("# Over TCP, Unbound waits for a slow device and does not take it for packet loss.")
	for _, z := range w.zones {
		w.line("stub-zone:\n    name: \"%s\"\n    stub-addr: %v@%d\n    stub-tcp-upstream: yes", z.Apex.ZoneText(), w.Target.Addr(), w.Target.Port())
	}
	return nil
}

func (w *writer) bind() error {
	if w.Target.Port() != 53 {
		return fmt.Errorf("delegation needs the proxy on port 53, not %d; add an address of its own with that port to listen.dns", w.Target.Port())
	}
	w.line("; Each record goes into the zone that is the parent of its name.")
	for _, r := range w.hostRecords() {
		w.line("%v", r)
	}
	for _, z := range w.zones {
		for _, server := range z.Servers {
			w.line("%s 300 NS %s", z.Apex.ZoneText(), server.ZoneText())
		}
	}
	return nil
}
