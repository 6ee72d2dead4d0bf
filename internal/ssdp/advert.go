package ssdp

import (
	"cmp"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// All is the search target that every advert answers.
const All = "ssdp:all"

// An Advert is one type that a device says it has. A device has several.
type Advert struct {
	Type, USN string
	// Headers are the rest, without those that belong to one kind of message.
	Headers Headers
}

// Advert returns what a response or an announcement says.
func (m Message) Advert() Advert {
	return Advert{m.Type(), m.Get("USN"), m.Without("HOST", "NT", "NTS", "ST", "USN", "EXT", "DATE", "CONTENT-LENGTH")}
}

// Location returns the address and port of the device's description. It fails
// unless that is at an IPv4 address, by HTTP.
func (a Advert) Location() (netip.AddrPort, bool) {
	u, err := url.Parse(a.Headers.Get("LOCATION"))
	isRepeated := len(a.Headers)-len(a.Headers.Without("LOCATION")) > 1 // a client might take the other
	if err != nil || u.User != nil || isRepeated {
		return netip.AddrPort{}, false
	}
	usualPort, isHTTP := map[string]string{"http": "80", "https": "443"}[u.Scheme]
	at, err := netip.ParseAddrPort(u.Hostname() + ":" + cmp.Or(u.Port(), usualPort))
	return at, isHTTP && err == nil && at.Addr().Is4() && at.Port() != 0
}

// usualMaxAge is the least that UPnP recommends.
const usualMaxAge = 1800 * time.Second

// MaxAge returns how long the advert holds. ok is false if it does not say.
func (a Advert) MaxAge() (age time.Duration, ok bool) {
	for directive := range strings.SplitSeq(a.Headers.Get("CACHE-CONTROL"), ",") {
		name, value, _ := strings.Cut(directive, "=")
		seconds, err := strconv.ParseUint(strings.Trim(value, " \t\""), 10, 31)
		if strings.EqualFold(strings.TrimSpace(name), "max-age") && err == nil && seconds > 0 {
			return time.Duration(seconds) * time.Second, true
		}
	}
	return usualMaxAge, false
}

// Answers reports whether a search for target finds a. A type also answers for its
// earlier versions.
func (a Advert) Answers(target string) bool {
	kind, version := cutVersion(a.Type)
	wanted, wantedVersion := cutVersion(target)
	return strings.EqualFold(target, All) || strings.EqualFold(kind, wanted) && wantedVersion <= version && (wantedVersion > 0) == (version > 0)
}

// cutVersion returns 0 for a type without one.
func cutVersion(t string) (kind string, version int) {
	i := strings.LastIndexByte(t, ':')
	version, err := strconv.Atoi(t[i+1:])
	if err != nil || version < 1 || !strings.HasPrefix(dnssd.Fold(t), "urn:") {
		return t, 0
	}
	return t[:i], version
}

// Response returns the answer to a search for target, which a [Advert.Answers].
func (a Advert) Response(target string) []byte {
	if !strings.EqualFold(target, All) && !strings.EqualFold(target, a.Type) {
		if device, hasType := strings.CutSuffix(a.USN, "::"+a.Type); hasType {
			a.USN = device + "::" + target
		}
	}
	if strings.EqualFold(target, All) {
		target = a.Type
	}
	// These come first, as several clients read only 1,024 bytes.
	return format("HTTP/1.1 200 OK", slices.Concat(Headers{{"EXT", ""}, {"ST", target}, {"USN", a.USN}}, a.strictHeaders()))
}

// Alive returns the announcement of a.
func (a Advert) Alive() []byte { return a.notify("ssdp:alive", a.strictHeaders()) }

// Byebye returns the announcement that a has gone.
func (a Advert) Byebye() []byte {
	return a.notify("ssdp:byebye", slices.DeleteFunc(slices.Clone(a.Headers), func(h Header) bool {
		return !strings.EqualFold(h.Name, "BOOTID.UPNP.ORG") && !strings.EqualFold(h.Name, "CONFIGID.UPNP.ORG")
	}))
}

func (a Advert) notify(subtype string, rest Headers) []byte {
	return format("NOTIFY * HTTP/1.1", slices.Concat(Headers{{"HOST", Group.String()}, {"NT", a.Type}, {"NTS", subtype}, {"USN", a.USN}}, rest))
}

// strictHeaders have a max-age, without which some clients ignore a message.
func (a Advert) strictHeaders() Headers {
	age, isGiven := a.MaxAge()
	if isGiven {
		return a.Headers
	}
	return slices.Insert(a.Headers.Without("CACHE-CONTROL"), 0, Header{"CACHE-CONTROL", "max-age=" + strconv.Itoa(int(age.Seconds()))})
}

// SetOf returns the service type of the set to which an SSDP type belongs, or "" for
// one that any device may have, such as upnp:rootdevice.
func SetOf(ssdpType string) string {
	switch t := dnssd.Fold(ssdpType); {
	case strings.HasPrefix(t, "urn:dial-multiscreen-org:"):
		return dnssd.DIAL
	case strings.HasPrefix(t, "roku:"), strings.HasPrefix(t, "urn:roku-com:"):
		return dnssd.Roku
	case isOneOf(t, "device:zoneplayer"), strings.HasPrefix(t, "urn:schemas-sonos-com:"), strings.HasPrefix(t, "urn:smartspeaker-audio:"):
		return dnssd.Sonos
	case isOneOf(t, "device:mediaserver", "device:mediarenderer", "service:contentdirectory", "service:avtransport", "service:renderingcontrol"):
		return dnssd.DLNA
	}
	return ""
}

// IsGateway reports whether a type lets a client open the firewall or join the Wi-Fi.
func IsGateway(ssdpType string) bool {
	t := dnssd.Fold(ssdpType)
	marks := []string{":device:internetgatewaydevice", ":device:wan", ":service:wan", ":device:wfadevice", ":service:wfawlanconfig", ":service:layer3forwarding"}
	return slices.ContainsFunc(marks, func(mark string) bool { return strings.Contains(t, mark) })
}

func isOneOf(folded string, kinds ...string) bool {
	kind, _ := cutVersion(folded)
	rest, isStandard := strings.CutPrefix(kind, "urn:schemas-upnp-org:")
	return isStandard && slices.Contains(kinds, rest)
}

// UUIDIn returns the part of a USN that all of a device's adverts share.
func UUIDIn(usn string) string {
	uuid, _, _ := strings.Cut(usn, "::")
	return uuid
}
