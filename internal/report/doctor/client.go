package doctor

import (
	"context"
	"net"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// A sighting is what a client sees by mDNS on one interface.
type sighting struct {
	iface    string
	hearing  hearing
	services []service
}

func (v sighting) mirrored() []service {
	return slices.DeleteFunc(slices.Clone(v.services), func(s service) bool { return !s.mirror.IsValid() })
}

func examineClient(ctx context.Context, r *report, o Options, ifaces []ifwatch.Interface) {
	r.print(ctx, section{"this machine", []finding{note("proxy", "is not running here, or not for that domain, so this machine is examined as a client")}})

	domains := []wire.Name{o.Domain}
	var enumerating sync.WaitGroup
	if o.Domain.IsRoot() {
		enumerating.Go(func() { domains = browseDomains(ctx, o.Client) })
	}
	networks := slices.DeleteFunc(slices.Clone(ifaces), func(iface ifwatch.Interface) bool {
		return !iface.IsUp() || !iface.CarriesMulticast() || iface.Flags&net.FlagLoopback != 0 || len(iface.Subnets()) == 0
	})
	sightings := inParallel(networks, func(iface ifwatch.Interface) sighting {
		h, heard := listen(ctx, iface, func(a answers) []wire.Question { return a.missing(dnssd.Local) })
		return sighting{wire.Printable(iface.Name), h, heard.services(dnssd.Local)}
	})
	enumerating.Wait()
	var found []service
	for _, v := range sightings {
		found = append(found, v.mirrored()...)
	}
	isMirrored := len(found) > 0
	r.print(ctx, section{"by mDNS", judgeViews(sightings, len(domains) > 0)})

	walks := make([]*walk, len(domains))
	for i, domain := range domains {
		walks[i] = &walk{Options: o, domain: domain, optional: isMirrored}
	}
	r.print(ctx, inParallel(walks, func(w *walk) section { return section{catalog.Display(w.domain), w.run(ctx)} })...)
	for _, w := range walks {
		found = append(found, w.services...)
	}
	if len(domains) == 0 {
		r.print(ctx, section{"by DNS", []finding{judgeNoDomain(isMirrored)}})
	}
	r.print(ctx, section{"printing", inParallel(printersAmong(found), func(s service) finding {
		return judgePrinter(s, connect(ctx, s.endpoints))
	})})
}

func browseDomains(ctx context.Context, options pushclient.Options) []wire.Name {
	client, _ := pushclient.New(options) // Run has tried these options
	defer client.Close()
	domains, _ := catalog.Enumerate(ctx, client, "b", catalog.SearchDomains()) // no resolver, no domain
	return slices.DeleteFunc(domains, dnssd.Local.Equal)
}

// judgeViews takes an interface's trouble for a fault only if no other path is left.
func judgeViews(sightings []sighting, hasDomain bool) (findings []finding) {
	hasPath := hasDomain || slices.ContainsFunc(sightings, func(v sighting) bool { return len(v.mirrored()) > 0 })
	for _, v := range sightings {
		passage := v.hearing.judge("multicast", v.iface)
		if passage.isFault() && hasPath {
			passage.grade = gradeWarning
		}
		findings = append(findings, passage)
		switch mirrored := v.mirrored(); {
		case len(mirrored) > 0:
			findings = append(findings, ok("mirror", mirrored[0].mirror.String()+" offers "+namesOf(mirrored)+" on "+v.iface))
		case len(v.services) > 0:
			findings = append(findings, note("mirror", "none answers on "+v.iface+", which itself has "+namesOf(v.services)))
		default:
			findings = append(findings, note("mirror", "none answers on "+v.iface))
		}
	}
	return findings
}

func judgeNoDomain(isMirrored bool) finding {
	if isMirrored {
		return note("enumeration", "the network names no domain to browse, and with a mirror it needs none")
	}
	return fault("proxy", "none runs on this machine, and none shows this network anything, by mDNS or by DNS",
		`run "sdproxy doctor" on the proxy's machine; the network that it shares may have no device on. If that machine is this one, `+startProxy)
}
