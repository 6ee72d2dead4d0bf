package doctor

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/enumeration"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// A sighting is what a client sees by mDNS on one interface.
type sighting struct {
	iface   string
	hearing hearing
	// native are the network's own services, and mirrored the copies.
	native, mirrored []catalog.Service
	mirror           netip.Addr // the sender of a copy
}

func look(ctx context.Context, iface ifwatch.Interface) sighting {
	const rounds = 4 // types, lists, SRV records, addresses
	v := sighting{iface: wire.Printable(iface.Name)}
	v.hearing = listen(ctx, iface, rounds, func(_ int, known answers) []wire.Question {
		// These are asked again whatever is known, as others may yet answer.
		again := firstLists(dnssd.Local)
		_, open := known.assemble(dnssd.Local)
		return append(slices.DeleteFunc(open, func(q wire.Question) bool { return slices.Contains(again, q) }), again...)
	})
	services, _ := v.hearing.answers.assemble(dnssd.Local)
	for _, s := range services {
		if mirror, isCopy := v.hearing.mirrors[s.Lists[0].Key()]; isCopy {
			v.mirror, v.mirrored = mirror, append(v.mirrored, s)
		} else {
			v.native = append(v.native, s)
		}
	}
	return v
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
	var searches []search
	enumerating.Go(func() {
		searches = inParallel(networks, func(iface ifwatch.Interface) search { return searchOn(ctx, iface) })
	})
	sightings := inParallel(networks, func(iface ifwatch.Interface) sighting { return look(ctx, iface) })
	enumerating.Wait()
	var found []catalog.Service
	for _, v := range sightings {
		found = append(found, v.mirrored...)
	}
	var summaries []catalog.Summary
	var bySSDP []finding
	for _, s := range searches {
		summaries = append(summaries, s.shared()...)
		bySSDP = append(bySSDP, s.judge("that takes a share with a set such as dlna, and no firewall here that drops the answers"))
	}
	seesDevices := len(found)+len(summaries) > 0
	r.print(ctx, section{"by mDNS", judgeViews(sightings, len(domains) > 0)}, section{"by SSDP", bySSDP})

	var walks []*walk
	for _, domain := range domains {
		walks = append(walks, &walk{Options: o, domain: domain, optional: seesDevices})
	}
	r.print(ctx, runAll(ctx, walks))
	for _, w := range walks {
		found = append(found, w.services...)
	}
	if len(domains) == 0 {
		r.print(ctx, section{"by DNS", []finding{judgeNoDomain(seesDevices)}})
	}
	for _, s := range found {
		summaries = append(summaries, s.Summary())
	}
	r.print(ctx, section{"connecting", tryServices(ctx, summaries, ifaces)})
}

func browseDomains(ctx context.Context, options pushclient.Options) []wire.Name {
	client, _ := pushclient.New(options) // Run has tried these options
	defer client.Close()
	domains, _ := enumeration.Ask(ctx, client, "b", enumeration.SearchDomains()) // no resolver, no domain
	return slices.DeleteFunc(domains, dnssd.Local.Equal)
}

// judgeViews takes an interface's trouble for a fault only if no other path is left.
func judgeViews(sightings []sighting, hasDomain bool) (findings []finding) {
	hasPath := hasDomain || slices.ContainsFunc(sightings, func(v sighting) bool { return len(v.mirrored) > 0 })
	for _, v := range sightings {
		passage := v.hearing.judge("multicast").about(v.iface)
		if passage.isFault() && hasPath {
			passage.grade = gradeWarning
		}
		findings = append(findings, passage)
		switch {
		case len(v.mirrored) > 0:
			findings = append(findings, ok("mirror", v.mirror.String()+" offers "+few(labels(v.mirrored))+" on "+v.iface))
		case len(v.native) > 0:
			findings = append(findings, note("mirror", "none answers on "+v.iface+", which itself has "+few(labels(v.native))))
		default:
			findings = append(findings, note("mirror", "none answers on "+them).about(v.iface))
		}
	}
	return findings
}

func judgeNoDomain(seesDevices bool) finding {
	if seesDevices {
		return note("enumeration", "the network names no domain to browse, and needs none for the devices above")
	}
	return fault("proxy", "none runs on this machine, and none shows this network anything, by mDNS, SSDP or DNS",
		`run "sdproxy doctor" on the proxy's machine; the network that it shares may have no device on. If that machine is this one, `+startProxy)
}
