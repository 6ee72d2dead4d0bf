package doctor

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// This file puts into words who sees what. Every verdict is the proxy's.

// A fate is what became of a service on its way to a target.
type fate uint8

const (
	offered  fate = iota // as a copy
	served               // by DNS and Push only
	answered             // to SSDP searches
	heldBack             // for a device on the target
	uncopied             // though nothing hides it
	unusable             // for the device's own fault
	filtered             // by the share or mirror itself
	ruledOut
	unasked // an SSDP device, whose set the share does not name
)

// An outcome is a fate with the proxy's reason for it.
type outcome struct {
	fate   fate
	reason string
}

func outcomeOf(by status.Culprit, reason string) outcome {
	switch by {
	case status.ByShare:
		return outcome{filtered, reason}
	case status.ByRules:
		return outcome{ruledOut, reason}
	default:
		return outcome{unusable, reason}
	}
}

// A tally has the labels of services by their outcome.
type tally map[outcome][]string

func (t tally) add(o outcome, label string) { t[o] = append(t[o], label) }

func (t tally) has(fates ...fate) bool {
	return slices.ContainsFunc(t.outcomes(), func(o outcome) bool { return slices.Contains(fates, o.fate) })
}

func (t tally) outcomes() []outcome {
	return slices.SortedFunc(maps.Keys(t), func(a, b outcome) int {
		return cmp.Or(cmp.Compare(a.fate, b.fate), cmp.Compare(a.reason, b.reason))
	})
}

// judgeDevices says what the proxy hears in a zone. Where no share or mirror
// will, it also says from whom that is hidden.
func (p *proxy) judgeDevices(zone wire.Name) []finding {
	const step = "devices"
	source, services := p.plan.Title(zone), p.services[zone.Fold()]
	l, isLink := p.linkOf(zone)
	isCutOff := isLink && p.isCutOff(l.Interface)
	switch {
	case len(services) == 0 && isCutOff:
		return nil
	case len(services) == 0 && isLink:
		const check = "; if one should, check that it is on, and that the switch or access point passes multicast"
		return []finding{note(step, "no device offers a service on "+them+check).about(source)}
	case len(services) == 0:
		return []finding{note(step, "nothing is listed in "+them).about(source)}
	}
	isFed := slices.ContainsFunc(p.plan.Feeds, func(f plan.Feed) bool { return p.plan.Includes(f.From, zone) })
	var all []string
	hidden := tally{}
	for _, s := range services {
		all = append(all, label(s.Summary))
		if o := outcomeOf(s.HiddenBy, s.Hidden); s.Hidden != "" && o.fate == unusable {
			if !p.isOwnService(s) {
				hidden.add(o, label(s.Summary))
			}
		} else if !isFed {
			for _, hiding := range s.Hidings {
				hidden.add(outcome{ruledOut, hiding.String()}, label(s.Summary))
			}
		}
	}
	findings := []finding{ok(step, source+" has "+few(all))}
	for _, o := range hidden.outcomes() {
		if o.fate == unusable {
			fix := "check the device's name and network settings"
			if isCutOff {
				fix = "first mend what is said of " + source + " above"
			}
			findings = append(findings, warning(step, "nobody is shown "+few(hidden[o])+", as "+o.reason, fix))
		} else {
			findings = append(findings, note("rules", few(hidden[o])+" on "+source+": hidden from "+o.reason))
		}
	}
	return findings
}

// judgeFeeds says what each target gets of a zone.
func (p *proxy) judgeFeeds(ctx context.Context, zone wire.Name) (findings []finding) {
	l, _ := p.linkOf(zone)
	audiences := p.plan.Audiences(zone)
	var targets []string
	feeds := map[string][]plan.Feed{}
	for _, f := range p.plan.Feeds {
		needsNoCopy := f.Multicast && f.Target == l.Interface
		exists := slices.ContainsFunc(p.ifaces, func(iface ifwatch.Interface) bool { return iface.Name == f.Target })
		if p.plan.Includes(f.From, zone) && !needsNoCopy && exists {
			targets, feeds[f.Target] = append(targets, f.Target), append(feeds[f.Target], f)
		}
	}
	for _, target := range distinct(targets) {
		t, names := tally{}, namesFor(target, audiences)
		var shown []catalog.Summary
		for _, s := range p.services[zone.Fold()] {
			o, text := p.follow(s, feeds[target], names)
			t.add(o, text)
			if o.fate == offered || o.fate == served || o.fate == answered {
				shown = append(shown, s.Summary)
			}
		}
		for _, o := range t.outcomes() {
			isExplainedAbove := o.fate == unusable || o.fate == uncopied && p.isCutOff(target)
			if !isExplainedAbove {
				findings = append(findings, t.judge(o, p.plan.Title(zone)).about(wire.Printable(target)))
			}
		}
		for _, f := range p.judgeWayIn(ctx, zone, target, shown) {
			findings = append(findings, f.about(wire.Printable(target)))
		}
	}
	return findings
}

// isOwnService reports whether s is from this machine's own Avahi, which speaks on
// every network and so needs no copy.
func (p *proxy) isOwnService(s status.Service) bool {
	// It gives each network its address there. Another of ours is a device's false claim.
	domain, _ := wire.ParseName(s.Domain)
	l, _ := p.linkOf(domain)
	return slices.ContainsFunc(s.Addresses, func(addr netip.Addr) bool {
		return addr.IsGlobalUnicast() && isLocal([]ifwatch.Interface{l.State}, addr)
	})
}

// namesFor returns what the proxy calls the clients on an interface.
func namesFor(iface string, audiences []plan.Audience) []string {
	names := []string{wire.Printable(iface)}
	for _, a := range audiences {
		if slices.ContainsFunc(a.Clients, func(c lookup.Client) bool { return c.Interface == iface }) {
			names = append(names, a.Name)
		}
	}
	return names
}

// follow looks up what became of a service in the feeds to one target, whose
// clients have names.
func (p *proxy) follow(s status.Service, feeds []plan.Feed, names []string) (outcome, string) {
	text := label(s.Summary)
	local, isCopied := p.copies[copyKey{feeds[0].Target, dnssd.Fold(s.Name)}]
	switch {
	case isCopied && local == "" && p.isOwnService(s):
		return outcome{filtered, "this machine announces it there itself"}, text
	case isCopied && local == "":
		return outcome{fate: heldBack}, text
	case isCopied:
		name, _ := wire.ParseName(local) // the proxy wrote it
		if renamed := label(catalog.Service{Name: name}.Summary()); renamed != text {
			text += " as " + renamed
		}
		return outcome{fate: offered}, text
	}
	namesSet := func(f plan.Feed) bool {
		return slices.ContainsFunc(f.SSDP, func(serviceType string) bool { return dnssd.SSDPSet(serviceType) == s.Type })
	}
	if s.SSDP && !slices.ContainsFunc(feeds, namesSet) {
		return outcome{unasked, "no share to it names " + s.Type}, text
	}
	takes := func(f plan.Feed) bool { return s.SSDP || !f.Multicast || mirror.Feed{Types: f.Types}.Includes(s.Type) }
	if !slices.ContainsFunc(feeds, takes) {
		return outcome{filtered, "the proxy passes on only " + feeds[0].What}, text
	}
	for _, hiding := range s.Hidings {
		switch {
		case !slices.Contains(names, hiding.From):
		case hiding.By == status.ByDevice && hiding.Reason != s.Hidden: // others are shown it
			return outcome{filtered, hiding.Reason}, text
		default:
			return outcomeOf(hiding.By, hiding.Reason), text
		}
	}
	switch {
	case s.Hidden != "":
		return outcomeOf(s.HiddenBy, s.Hidden), text
	case feeds[0].Multicast && s.SSDP:
		return outcome{fate: answered}, text
	case feeds[0].Multicast:
		return outcome{fate: uncopied}, text
	}
	return outcome{fate: served}, text
}

// judge grades one outcome. To hide something is only a note, unless it leaves
// the target nothing.
func (t tally) judge(o outcome, source string) finding {
	services := few(t[o])
	hidden := services + " on " + source + ": hidden from " + them + ", as " + o.reason
	isEmpty := !t.has(offered, served, answered, heldBack, uncopied)
	switch {
	case o.fate == offered:
		return ok("mirror", "offers "+services+" on "+them+", from "+source)
	case o.fate == served:
		return ok("rules", them+" may see "+services+" on "+source)
	case o.fate == answered:
		return ok("ssdp", "searches on "+them+" may find "+services+", from "+source)
	case o.fate == unasked:
		return note("filter", hidden)
	case o.fate == heldBack:
		return warning("mirror", "holds back "+services+" from "+source+", as a device on "+them+" has the name",
			"rename one of them, unless it is one device on both networks")
	case o.fate == uncopied:
		return warning("mirror", "had no copy of "+services+" on "+them+" when this run began, though "+source+" has it",
			"a device that joins in silence is copied once someone asks, as this run has; run it again, and if this stays, read the proxy's log")
	case o.fate == ruledOut && isEmpty:
		return fault("rules", hidden+", which leaves nothing", "change that rule of "+source+"; in place of a [[link.mirror]], a [[share]] needs none")
	case o.fate == ruledOut:
		return note("rules", hidden)
	case isEmpty && !t.has(ruledOut, unusable):
		return warning("filter", hidden+", which leaves nothing", `switch on such a device, or widen "services", "instances" or "devices"`)
	}
	return note("filter", hidden)
}
