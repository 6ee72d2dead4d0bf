package status

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// A Severity says how much a [Problem] matters.
type Severity string

const (
	// SeverityProblem is for what is configured and does not work.
	SeverityProblem Severity = "problem"
	// SeverityWarning is for what will fail, or is probably not meant.
	SeverityWarning Severity = "warning"
	// SeverityNote is for what may explain a missing device.
	SeverityNote Severity = "note"
)

// A Problem is an item of /api/v1/problems. Its texts are safe to print.
type Problem struct {
	Severity Severity `json:"severity"`
	Text     string   `json:"text"`
	Remedy   string   `json:"remedy"`
	// Join names the one that it is about, if any.
	Join string `json:"join,omitempty"`
}

// String returns p as one sentence, as for the log.
func (p Problem) String() string { return p.Text + "; " + p.Remedy }

// problems returns all that needs the operator now, the gravest first.
func (h *Handler) problems() []Problem {
	s, found := h.daemon.State(), new(findings)
	if s.RejectedReload != nil {
		reason := strings.ReplaceAll(strings.TrimSpace(s.RejectedReload.Error()), "\n", "; ")
		found.add(rejectedReload, "", escape.Unseen(reason))
	}
	found.addLinks(s)
	found.addSSDPSources(s)
	found.addWake(s.Wake)
	var ofJoins []Problem
	for _, r := range s.Remotes {
		err := r.Status().Err
		if j, isJoin := s.joinAt(r.Domain); isJoin {
			ofJoins = append(ofJoins, s.joinProblems(j, err)...)
		} else if err != nil {
			found.add(remoteDown, catalog.Display(r.Domain), err.Error())
		}
	}
	for _, d := range s.Declared {
		found.addDeclared(d)
	}
	for _, t := range s.SSDPTargets {
		found.addSSDPTarget(t)
	}
	if err := s.MemoryProblem(); err != nil {
		found.add(noMemory, "", escape.Error(err).Error())
	}
	problems := append(found.grouped(), slices.Concat(ofJoins, s.tlsProblems())...)
	for _, p := range s.firewall().Problems {
		problems = append(problems, FirewallProblem(p))
	}
	for _, sentence := range slices.Concat(s.PlanWarnings, s.Advice()) {
		if !found.has(absentInterface, wire.Printable(s.AbsenceOf[sentence])) {
			problems = append(problems, fromSentence(SeverityWarning, sentence, "correct the configuration and reload, unless it is meant"))
		}
	}
	for _, sentence := range s.Notes() {
		problems = append(problems, fromSentence(SeverityNote, sentence, ""))
	}
	for _, sentence := range h.unmatchedFilters() {
		problems = append(problems, fromSentence(SeverityNote, sentence, `switch the device on, or write the filter with a name from "sdproxy devices"`))
	}
	order := []Severity{SeverityProblem, SeverityWarning, SeverityNote}
	slices.SortStableFunc(problems, func(a, b Problem) int { return slices.Index(order, a.Severity) - slices.Index(order, b.Severity) })
	return problems
}

// fromSentence takes what follows the last semicolon for the remedy.
func fromSentence(severity Severity, sentence, usualRemedy string) Problem {
	sentence = escape.Unseen(sentence)
	i := strings.LastIndex(sentence, "; ")
	if i < 0 {
		return Problem{Severity: severity, Text: sentence, Remedy: usualRemedy}
	}
	return Problem{Severity: severity, Text: sentence[:i], Remedy: sentence[i+len("; "):]}
}

// warnings are those of /api/v1/status.
func (s State) warnings() []string {
	warnings := []string{}
	for _, p := range s.tlsProblems() {
		warnings = append(warnings, p.String())
	}
	for _, sentence := range s.PlanWarnings {
		warnings = append(warnings, escape.Unseen(sentence))
	}
	return warnings
}

func (s State) tlsProblems() (problems []Problem) {
	const (
		notice = 14 * 24 * time.Hour // ACME clients renew well before
		remedy = "renew the files of tls.cert and tls.key, which are read again without a reload"
	)
	if s.HandshakesAbandoned() {
		problems = append(problems, AbandonedHandshakes)
	}
	end := s.CertificateEnd()
	date := end.UTC().Format("2006-01-02 15:04 MST")
	switch {
	case end.IsZero():
	case time.Until(end) <= 0:
		problems = append(problems, Problem{Severity: SeverityProblem, Text: "the certificate expired on " + date + ", so clients that check it refuse it", Remedy: remedy})
	case time.Until(end) < notice:
		problems = append(problems, Problem{Severity: SeverityWarning, Text: "the certificate expires on " + date, Remedy: remedy})
	}
	return problems
}

func (f *findings) addLinks(s State) {
	faulty := map[string]bool{}
	for _, iface := range s.Interfaces {
		if k := faultOf(iface); k != nil {
			f.add(k, wire.Printable(iface.Name), "")
			faulty[iface.Name] = true
		} else if k := missingFamilyOf(iface); k != nil {
			f.add(k, wire.Printable(iface.Name), "")
		}
	}
	for _, l := range s.Links {
		name := wire.Printable(l.Interface)
		switch {
		case faulty[l.Interface]:
		case l.Problem != "":
			f.add(noSockets, name, escape.Unseen(l.Problem))
		case l.FamilyProblem != "":
			f.add(oneSocket, name, escape.Unseen(l.FamilyProblem))
		}
		for _, addr := range l.Reflectors() {
			f.add(reflector, addr.String()+" on "+name, "")
		}
		if l.Domain.IsRoot() {
			continue // nothing is taken from it
		}
		for _, addr := range l.Proxies() {
			if !l.hasAddress(addr) { // a join may run beside the proxy
				f.add(otherProxy, addr.String()+" on "+name, "")
			}
		}
	}
}

func (l Link) hasAddress(addr netip.Addr) bool {
	return slices.ContainsFunc(l.Addresses, func(p netip.Prefix) bool { return p.Addr() == addr.WithZone("") })
}

func (s State) unserved() []string {
	names := []string{}
	for _, name := range s.Absent() {
		names = append(names, wire.Printable(name))
	}
	for _, iface := range s.Interfaces {
		if faultOf(iface) != nil {
			names = append(names, wire.Printable(iface.Name))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// faultOf says why nobody is served on an interface, or is nil.
func faultOf(iface ifwatch.Interface) *kind {
	switch {
	case iface.Index == 0:
		return absentInterface
	case !iface.IsUp():
		return downInterface
	case len(iface.Addrs) == 0:
		return noAddress
	}
	return nil
}

func missingFamilyOf(iface ifwatch.Interface) *kind {
	hasIPv4 := slices.ContainsFunc(iface.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() })
	hasIPv6 := slices.ContainsFunc(iface.Addrs, func(p netip.Prefix) bool { return p.Addr().Is6() })
	switch {
	case !iface.CarriesMulticast(), strings.HasPrefix(iface.Name, config.PrivatePrefix):
	case !hasIPv4 && len(iface.Subnets()) == 0:
		return onlyLinkLocal
	case !hasIPv4:
		return noIPv4
	case !hasIPv6:
		return noIPv6
	}
	return nil
}

func (f *findings) addDeclared(d Declared) {
	for _, e := range d.Entries() {
		if k, reason := troubleOf(e); k != nil {
			f.add(k, DescribeEntry(e.Entry)+" in "+catalog.Display(d.Domain), reason)
		}
	}
}

// troubleOf says why an entry is not listed in full, or gives nil.
func troubleOf(s declared.Status) (k *kind, reason string) {
	switch {
	case s.Problem != nil && s.Service != nil:
		return deadService, escape.Error(s.Problem).Error()
	case s.Problem != nil:
		return deadPrinter, escape.Error(s.Problem).Error()
	case s.State == declared.Up && s.IsConfined:
		return confined, declared.ErrConfined.Error()
	case s.Omitted > 0:
		return overLimits, fmt.Sprintf("%d of its queues are left out", s.Omitted)
	case s.State == declared.Up && len(s.Instances) == 0:
		return noQueue, "it answers, but has no shared queue"
	}
	return nil, ""
}
