package remote

import (
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/wire"
)

// homeDomain means something else in every home (RFC 8375 §3).
var homeDomain = wire.MustName("home.arpa")

// Renamed is one zone of an upstream with Under added to its names, so that it can
// stand beside a zone here that has the same domain.
type Renamed struct {
	Upstream source.Source
	// Domain and HostDomain are the upstream's.
	Domain, HostDomain wire.Name
	Under              wire.Name
}

// near leaves a name that means the same everywhere, such as a declared host's in
// public DNS. It fails if the name grows too long.
func (z Renamed) near(name wire.Name) (wire.Name, bool) {
	if name.Within(z.Domain) || name.Within(z.HostDomain) || name.Within(homeDomain) {
		return name.Rebase(wire.Name{}, z.Under)
	}
	return name, true
}

// far undoes near.
func (z Renamed) far(name wire.Name) (wire.Name, bool) {
	if far, ok := name.Rebase(z.Under, wire.Name{}); ok {
		return far, true
	}
	return name, true
}

func (z Renamed) nearURLHost(host string) (string, bool) {
	isOurs := strings.HasSuffix(dnssd.Fold(host), dnssd.Fold("."+dnssd.URLHost(z.HostDomain)))
	return host + "." + dnssd.URLHost(z.Under), isOurs
}

func (z Renamed) farURLHost(host string) (string, bool) {
	return strings.CutSuffix(host, "."+dnssd.URLHost(z.Under))
}

func rename(r wire.Record, name func(wire.Name) (wire.Name, bool), urlHost func(string) (string, bool)) (wire.Record, bool) {
	owner, ok := name(r.Name)
	if !ok {
		return r, false
	}
	r.Name = owner
	if r.Type == dns.TypeTXT {
		return dnssd.RewriteURLs(r, urlHost), true
	}
	return r.MapNames(name)
}

// Watch implements [source.Source].
func (z Renamed) Watch(q wire.Question, options source.Options) source.Watch {
	q.Name, _ = z.far(q.Name)
	return renamedWatch{z.Upstream.Watch(q, options), &z}
}

// Reconfirm implements [source.Source].
func (z Renamed) Reconfirm(r wire.Record, options source.Options) error {
	far, _ := rename(r, z.far, z.farURLHost) // names only get shorter
	return z.Upstream.Reconfirm(far, options)
}

// Provenance implements [source.Source].
func (z Renamed) Provenance(wire.Record) source.Provenance { return source.Provenance{} }

type renamedWatch struct {
	source.Watch
	zone *Renamed
}

func (w renamedWatch) Take() ([]wire.Change, source.Progress) {
	far, progress := w.Watch.Take()
	near := make([]wire.Change, 0, len(far))
	for _, c := range far {
		if r, ok := rename(c.Record, w.zone.near, w.zone.nearURLHost); ok {
			near = append(near, wire.Change{Record: r, Removed: c.Removed})
		}
	}
	return near, progress
}
