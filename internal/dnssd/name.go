// Package dnssd knows the conventions of DNS-Based Service Discovery
// (RFC 6763): the shapes of its names and the common service types.
package dnssd

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/wire"
)

// Local is the domain of Multicast DNS.
var Local = wire.MustName("local")

// LocalTypes is the name that lists a link's service types (RFC 6763 §9).
var LocalTypes = wire.MustName(TypesPrefix + ".local")

// LocalLists is [ListsPrefix] on a link.
var LocalLists = wire.MustName(ListsPrefix + ".local")

// Shape is what a name can be, judged by its labels alone.
type Shape int

// The shapes of names within a domain.
const (
	Host     Shape = iota // printer
	Apex                  // the domain itself
	Interior              // _tcp, _sub._ipp._tcp: only a path to other names
	Type                  // _ipp._tcp
	Subtype               // _universal._sub._ipp._tcp
	Instance              // Office._ipp._tcp
	Types                 // _services._dns-sd._udp, and ListsPrefix
	Domains               // b._dns-sd._udp and its siblings
)

// Name is a name taken apart.
type Name struct {
	Shape Shape
	// Type is the service type in lower case, such as "_ipp._tcp".
	Type string
	// Label is the instance, the subtype or the kind of domain enumeration.
	// The labels of an instance that has several are joined by dots.
	Label string
}

const metaType = "_dns-sd._udp"

// Parse takes apart a name. It fails if name is not within domain.
func Parse(name, domain wire.Name) (Name, bool) {
	relative, ok := name.Rebase(domain, wire.Name{})
	if !ok {
		return Name{}, false
	}
	labels := slices.AppendSeq(make([]string, 0, 8), relative.Labels())
	n := len(labels)
	switch {
	case n == 0:
		return Name{Shape: Apex}, true
	case !is(labels[n-1], "_tcp") && !is(labels[n-1], "_udp"):
		return Name{Shape: Host}, true
	case n == 1 || labels[n-2][0] != '_':
		return Name{Shape: Interior}, true
	}
	parsed := Name{Type: Fold(labels[n-2] + "." + labels[n-1]), Label: strings.Join(labels[:n-2], ".")}
	switch {
	case parsed.Type == metaType && (is(parsed.Label, "_services") || parsed.IsLists()):
		parsed.Shape = Types
	case parsed.Type == metaType && n == 3:
		parsed.Shape, parsed.Label = Domains, Fold(parsed.Label)
	case parsed.Type == metaType, is(parsed.Label, "_sub"):
		parsed.Shape = Interior
	case n == 2:
		parsed.Shape = Type
	case is(labels[n-3], "_sub"):
		parsed.Shape, parsed.Label = Subtype, strings.Join(labels[:n-3], ".")
	default:
		parsed.Shape = Instance
	}
	return parsed, true
}

// DomainOf returns what follows the service type in a service's name.
func DomainOf(name wire.Name) (wire.Name, bool) {
	for label, rest := name.Cut(); label != ""; label, rest = rest.Cut() {
		if protocol, domain := rest.Cut(); label[0] == '_' && (is(protocol, "_tcp") || is(protocol, "_udp")) {
			return domain, true
		}
	}
	return wire.Name{}, false
}

// DomainBelow returns the domain of a service's name that is within apex, which may
// be apex itself or a subdomain. For a host it returns apex.
func DomainBelow(name, apex wire.Name) wire.Name {
	domain := apex
	for name.Len() > apex.Len() {
		var label string
		label, name = name.Cut()
		if is(label, "_tcp") || is(label, "_udp") { // the last, as an instance can have any labels
			domain = name
		}
	}
	return domain
}

// ShorterHosts returns what a host may be called on its own link, when another proxy
// may have put it in a subdomain: "nas" and "nas.iot" for nas.iot.east.
func ShorterHosts(host string) (names []string) {
	for i, c := range host {
		if c == '.' {
			names = append(names, host[:i])
		}
	}
	return names
}

// Join returns the name of a service type or other dotted prefix in domain.
func Join(prefix string, domain wire.Name) (wire.Name, error) {
	return domain.Child(strings.Split(prefix, ".")...)
}

// Prefixes of the names that DNS-SD and DNS Push reserve in a domain.
const (
	TypesPrefix       = "_services." + metaType
	EnumerationPrefix = metaType
	PushPrefix        = "_dns-push-tls._tcp"
)

// ListsPrefix is sdproxy's own. It lists every type and subtype that a source has
// been heard to have, since many devices list no types, and none lists subtypes.
// No device is asked for it.
const ListsPrefix = listsLabel + "." + metaType

const listsLabel = "_lists._services"

// IsLists reports whether the name is a [ListsPrefix].
func (n Name) IsLists() bool { return n.Type == metaType && is(n.Label, listsLabel) }

// Fold returns text with ASCII letters in lower case.
func Fold(text string) string { return string(wire.AppendFolded(make([]byte, 0, 64), text)) }

func is(label, lowerCase string) bool {
	return len(label) == len(lowerCase) && Fold(label) == lowerCase
}
