package status

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/source/declared"
)

// A kind is a problem that many things may have. In its text for one of them, and
// in that for many, {} stands for their names.
type kind struct {
	severity          Severity
	one, many, remedy string
}

var (
	rejectedReload = &kind{
		severity: SeverityProblem, one: "the last reload was rejected, so the former configuration still runs",
		remedy: `correct it, try it with "sdproxy check", and reload`,
	}
	absentInterface = &kind{
		SeverityProblem, "there is no interface {}", "there are no interfaces {}",
		`create it, or correct the configuration; "ip link" lists the interfaces`,
	}
	downInterface = &kind{SeverityProblem, "{} is down", "{} are down", "bring it up, and check its cable"}
	noAddress     = &kind{SeverityProblem, "{} has no address", "{} have no address", "give this machine an address there"}
	onlyLinkLocal = &kind{
		SeverityProblem, "{} has only a link-local IPv6 address" + ipv4Effect, "{} have only link-local IPv6 addresses" + ipv4Effect,
		"give this machine an IPv4 address there",
	}
	noIPv4 = &kind{
		SeverityWarning, "{} has no IPv4 address" + ipv4Effect, "{} have no IPv4 address" + ipv4Effect,
		"give this machine an IPv4 address there, unless the network has only IPv6",
	}
	noIPv6 = &kind{
		SeverityNote, "{} has no IPv6 address" + ipv6Effect, "{} have no IPv6 address" + ipv6Effect,
		"if there are any, switch IPv6 on there; a link-local address is enough",
	}
	noSockets = &kind{SeverityProblem, "mDNS cannot be opened on {}", "mDNS cannot be opened on {}", socketRemedy}
	oneSocket = &kind{SeverityProblem, "{} has mDNS on only one of IPv4 and IPv6", "{} have mDNS on only one of IPv4 and IPv6", socketRemedy}
	reflector = &kind{
		SeverityProblem, "{} reflects mDNS between the links, past all rules", "{} reflect mDNS between the links, past all rules",
		"switch it off (enable-reflector in avahi-daemon.conf, or the router's mDNS repeater)",
	}
	otherProxy = &kind{
		SeverityNote, "{} is another sdproxy, whose copies this one does not pass on", "{} are other sdproxies, whose copies this one does not pass on",
		"to get its devices, add a [[remote]] for its domain, and share that",
	}
	remoteDown = &kind{
		SeverityProblem, "the remote {} is down", "the remotes {} are down",
		"check that its proxy runs and allows this machine, and the server and pin in its [[remote]]",
	}
	deadPrinter = &kind{
		SeverityProblem, "{} is missing", "{} are missing",
		"check its uri and any pin, that it is on with IPP enabled, and that no firewall keeps this machine from it",
	}
	deadService = &kind{
		SeverityProblem, "{} is missing", "{} are missing",
		"check its host and port, that it is running, and that no firewall keeps this machine from it",
	}
	overLimits = &kind{SeverityProblem, "{} is over the limits", "{} are over the limits", "raise records, records_per_name and bytes in [limits]"}
	noQueue    = &kind{SeverityProblem, "{} is missing", "{} are missing", `share one on that server: "lpadmin -p QUEUE -o printer-is-shared=true"`}
	confined   = &kind{SeverityProblem, "{} is missing", "{} are missing", declared.ConfinedRemedy}
	noMemory   = &kind{
		severity: SeverityProblem, one: "copies may outlast their devices after a restart",
		remedy: "set RUNTIME_DIRECTORY to a directory in RAM that the proxy can write to",
	}
)

const (
	ipv4Effect   = ", so devices and clients there that use only IPv4 are left out"
	ipv6Effect   = ", so devices and clients there that use only IPv6 are left out"
	socketRemedy = "remove the cause, such as a program that keeps port 5353 to itself; the proxy tries again every 2 s"
)

// AbandonedHandshakes is the problem of clients that keep giving up on TLS.
var AbandonedHandshakes = Problem{
	Severity: SeverityProblem,
	Text:     "clients keep abandoning the TLS handshake, so they may refuse the certificate and list no services",
	Remedy:   "set tls.cert and tls.key to a certificate that they trust, or set push.advertise = false so that they poll",
}

// ReflectorWarning says what to do about a reflector.
func ReflectorWarning(link string, addr netip.Addr) string {
	return reflector.of(finding{subject: addr.String() + " on " + link}).String()
}

// MemoryWarning says what to do when the mirrors' memory cannot be kept.
func MemoryWarning(err error) string { return noMemory.of(finding{reason: err.Error()}).String() }

// A finding is one thing that has a kind of problem. The reason may be empty.
type finding struct{ subject, reason string }

func (k *kind) of(f finding) Problem {
	text := strings.Replace(k.one, "{}", f.subject, 1)
	if f.reason != "" {
		text += ": " + f.reason
	}
	return Problem{Severity: k.severity, Text: text, Remedy: k.remedy}
}

// maxNamed is how many things of a kind are named. More make one problem.
const maxNamed = 3

func (k *kind) ofMany(all []finding) Problem {
	var names []string
	for _, f := range all[:maxNamed] {
		names = append(names, f.subject)
	}
	text := strings.Replace(k.many, "{}", fmt.Sprintf("%s and %d more", strings.Join(names, ", "), len(all)-maxNamed), 1)
	if all[0].reason != "" {
		text += "; the first: " + all[0].reason
	}
	return Problem{Severity: k.severity, Text: text, Remedy: k.remedy}
}

// findings are kept by kind, in the order in which the kinds were first found.
type findings struct {
	kinds  []*kind
	byKind map[*kind][]finding
}

func (f *findings) add(k *kind, subject, reason string) {
	if f.byKind == nil {
		f.byKind = map[*kind][]finding{}
	}
	if f.byKind[k] == nil {
		f.kinds = append(f.kinds, k)
	}
	f.byKind[k] = append(f.byKind[k], finding{subject, reason})
}

func (f *findings) has(k *kind, subject string) bool {
	return slices.ContainsFunc(f.byKind[k], func(one finding) bool { return one.subject == subject })
}

func (f *findings) grouped() []Problem {
	problems := []Problem{}
	for _, k := range f.kinds {
		all := f.byKind[k]
		if len(all) > maxNamed {
			problems = append(problems, k.ofMany(all))
			continue
		}
		for _, one := range all {
			problems = append(problems, k.of(one))
		}
	}
	return problems
}
