// Package snippet writes the configuration that makes a resolver send a
// proxy's zones to it, and that which makes a firewall let its traffic through.
//
// Names are written by [wire.Name.ZoneText], which leaves only letters, digits,
// hyphens, underscores, dots and \DDD, so none can end a string or a line.
package snippet

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/wire"
)

// Options adjusts a snippet.
type Options struct {
	// Target is where the resolver reaches the proxy, if not as configured.
	Target netip.AddrPort
	// ClientSubnet has dnsmasq or Pi-hole name each client by EDNS Client Subnet.
	ClientSubnet bool
	// Anchors asks for the second file of a resolver that keeps trust anchors apart.
	Anchors bool
	// Signer loads the zones' key. It is called only for a snippet that has DS records.
	Signer func() (*dnssec.Signer, error)
}

// A Snippet is text for another program's configuration.
type Snippet struct {
	Text string
	// Notes say what the text cannot do by itself. It opens with them, as comments.
	Notes []string
}

type resolver struct {
	name    string
	comment string // starts one
	write   func(*writer) error
	// anchors is nil if write does all that validation needs.
	anchors func(*writer) error
	// patience is how long it waits for an answer, if the snippet does not set that.
	patience time.Duration
	// namesClients is set if the snippet can turn Client Subnet on.
	namesClients bool
	// delegates is set if the snippet gives zones away, where others only forward.
	delegates bool
}

var resolvers = []resolver{
	{name: "dnsmasq", comment: "#", write: dnsmasq, patience: 10 * time.Second, namesClients: true},
	{name: "unbound", comment: "#", write: unbound},
	{name: "bind", comment: ";", write: bind, anchors: bindAnchors, patience: 10 * time.Second, delegates: true},
	{name: "powerdns", comment: "#", write: powerDNS, anchors: powerDNSAnchors},
	{name: "knot-resolver", comment: "--", write: knot, patience: 10 * time.Second},
	{name: "systemd-resolved", comment: "#", write: resolved, anchors: resolvedAnchors, patience: 5 * time.Second},
	{name: "pihole", comment: "#", write: pihole, patience: 10 * time.Second, namesClients: true},
	{name: "adguard", comment: "#", write: adGuard, patience: 10 * time.Second},
}

// Resolvers returns the names that [For] takes.
func Resolvers() (names []string) {
	for _, r := range resolvers {
		names = append(names, r.name)
	}
	return names
}

// For returns the snippet for one of [Resolvers].
func For(name string, cfg *config.Config, p *plan.Plan, options Options) (Snippet, error) {
	i := slices.Index(Resolvers(), strings.ToLower(name))
	if i < 0 {
		return Snippet{}, fmt.Errorf("%q is not one of %s", name, strings.Join(Resolvers(), ", "))
	}
	r := resolvers[i]
	w := newWriter(r, cfg, p, options)
	write := r.write
	if options.Anchors {
		if r.anchors == nil {
			return Snippet{}, fmt.Errorf("%s needs no second file; leave out --anchors", r.name)
		}
		write = r.anchors
	} else {
		if err := checkTarget(w.Target); err != nil {
			return Snippet{}, err
		}
		r.noteLimits(w)
	}
	if err := write(w); err != nil {
		return Snippet{}, err
	}
	var text strings.Builder
	for _, note := range w.notes {
		fmt.Fprintf(&text, "%s Note: %s.\n", r.comment, note)
	}
	return Snippet{Text: text.String() + w.text.String(), Notes: w.notes}, nil
}

func checkTarget(target netip.AddrPort) error {
	switch {
	case !target.IsValid():
		return errors.New("cannot tell at which address the proxy answers DNS; set listen.dns, or pass --address")
	case target.Port() == 0 || target.Addr().IsUnspecified() || !isPlain(target.Addr().Zone(), "-_."):
		return fmt.Errorf(`a resolver cannot send to %s; pass an --address like "192.168.1.1" or "127.0.0.1:5300"`, wire.Printable(target.String()))
	}
	return nil
}

// noteLimits says what in the proxy's configuration the resolver cannot follow.
func (r resolver) noteLimits(w *writer) {
	needsSubnet := len(w.plan.Targets) > 0 && len(w.config.TrustedResolvers) > 0
	sendsSubnet := w.ClientSubnet && r.namesClients
	if note := w.plan.ResolverNote(w.config); note != "" {
		w.note("%s", note)
	} else if needsSubnet && !sendsSubnet {
		w.note("a resolver in trusted_resolvers shows each client its shares only if it sends Client Subnet; for dnsmasq or Pi-hole, add --client-subnet")
	}
	if w.ClientSubnet && !r.namesClients {
		w.note("--client-subnet changes nothing for %s; it is for dnsmasq and Pi-hole", r.name)
	}
	if r.patience > 0 && w.config.QueryWait.Duration >= r.patience {
		w.note("%s waits %v for an answer, and an absent name takes the query_wait of %v; lower query_wait", r.name, r.patience, w.config.QueryWait.Duration)
	}
}
