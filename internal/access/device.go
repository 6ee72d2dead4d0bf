package access

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// A Device is what a pattern can match of a host and all of its services.
type Device struct {
	// Host is its name without the domain, and Names are those that people see.
	Host  string
	Names []string
	// ShorterHosts also stand for Host, which may end in a remote's subdomain.
	ShorterHosts []string
	// FormerAddrs are the last that it had of a family in which it now has none.
	// They can have it denied, but not allowed.
	Addrs, FormerAddrs []netip.Addr
	// MACs are its own. OtherMACs are those that only speak for it, or whose
	// address it only claims. They can have it denied, but not allowed.
	MACs, OtherMACs []string
	// IsHeardOut is set once it has had time to give all its names and addresses.
	IsHeardOut bool
	// LacksMAC is set if it has one that is not known.
	LacksMAC bool
	// Matched, if not nil, keeps the result for each pattern. A print server has
	// thousands of names, and is judged for each of its records.
	Matched *sync.Map
}

var (
	macLike    = regexp.MustCompile(`^([[:xdigit:]]{1,2}[:-]){5}[[:xdigit:]]{1,2}$|^([[:xdigit:]]{4}[.-]){2}[[:xdigit:]]{4}$|^[[:xdigit:]]{6}-[[:xdigit:]]{6}$`)
	brokenMAC  = regexp.MustCompile(`^([[:alnum:]]{2}:){4,}[[:alnum:]]*$`)
	brokenAddr = regexp.MustCompile(`^\d+(\.[\d*?]+){3}(/\d*)?$|^\d+\.\d+\.\*$|^[[:xdigit:]:.]*[:.][[:xdigit:]:.]*[:.][[:xdigit:]]*/\d+$`)
)

// ParseDevicePattern checks a name, an address, a subnet or a MAC, and returns it
// in the form in which it is matched. In a name, * is any text and ? any character.
func ParseDevicePattern(text string) (string, error) {
	text = strings.TrimSpace(text)
	if mac := parseMAC(text); mac != "" && macLike.MatchString(text) {
		return mac, nil
	}
	if subnet, ok := parseSubnet(text); ok && subnet.IsSingleIP() {
		return subnet.Addr().String(), nil
	} else if ok {
		return subnet.String(), nil
	}
	switch {
	case text == "":
		return "", errors.New(`a device's name is empty; write one like "Living Room TV", or an address or a MAC`)
	case brokenMAC.MatchString(text):
		return "", fmt.Errorf(`%q is not a MAC; write six pairs of digits, like "02:00:00:00:00:07"`, text)
	case brokenAddr.MatchString(text):
		return "", fmt.Errorf(`%q is not an address or a subnet; write one like "192.168.20.7" or "192.168.20.0/28"`, text)
	}
	return text, nil
}

// IsMAC reports whether a pattern can match a MAC. Twelve bare digits can, and
// are a name too, as many devices name themselves so.
func IsMAC(pattern string) bool { return parseMAC(pattern) != "" }

// IsIPv4 reports whether a pattern is such an address or subnet.
func IsIPv4(pattern string) bool {
	subnet, ok := parseSubnet(pattern)
	return ok && subnet.Addr().Is4()
}

// parseMAC returns "" if text is none.
func parseMAC(text string) string {
	const macLen = 6
	groups := strings.FieldsFunc(text, func(c rune) bool { return c == ':' || c == '-' || c == '.' })
	if len(groups) > 1 && !macLike.MatchString(text) {
		return ""
	}
	for i, group := range groups {
		if len(group) == 1 { // as the BSDs print them
			groups[i] = "0" + group
		}
	}
	mac, err := hex.DecodeString(strings.Join(groups, ""))
	if err != nil || len(mac) != macLen {
		return ""
	}
	return net.HardwareAddr(mac).String()
}

func parseSubnet(text string) (subnet netip.Prefix, ok bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		addr = addr.Unmap().WithZone("")
		return netip.PrefixFrom(addr, addr.BitLen()), true
	}
	subnet, err := netip.ParsePrefix(text)
	return subnet.Masked(), err == nil
}

// Matches reports whether a pattern would allow d.
func (d *Device) Matches(pattern string) bool {
	if d.Matched == nil {
		return d.match(pattern)
	}
	matches, isKnown := d.Matched.Load(pattern)
	if !isKnown {
		matches = d.match(pattern)
		d.Matched.Store(pattern, matches)
	}
	return matches.(bool)
}

func (d *Device) match(pattern string) bool {
	if subnet, ok := parseSubnet(pattern); ok {
		return slices.ContainsFunc(d.Addrs, subnet.Contains)
	}
	mac := parseMAC(pattern)
	if macLike.MatchString(pattern) { // a device must not get in by naming itself so
		return slices.Contains(d.MACs, mac)
	}
	patterns := []string{asTyped(pattern)}
	isMatch := func(name string) bool { return dnssd.MatchesAny(patterns, asTyped(name)) }
	matchesHost := func(host string) bool { return isMatch(host) || isMatch(host+".local") || isMatch(host+".local.") }
	isHost := d.Host != "" && matchesHost(d.Host) || slices.ContainsFunc(d.ShorterHosts, matchesHost)
	return isHost || slices.ContainsFunc(d.Names, isMatch) || slices.Contains(d.MACs, mac)
}

// IsDeniedBy is Matches for a deny list, which takes any hint.
func (d *Device) IsDeniedBy(pattern string) bool {
	hints := Device{Addrs: d.FormerAddrs, MACs: d.OtherMACs}
	return d.Matches(pattern) || len(hints.Addrs)+len(hints.MACs) > 0 && hints.match(pattern)
}

// asTyped returns a name as someone would type it who sees it on a screen.
func asTyped(name string) string {
	return strings.Join(strings.Fields(strings.Map(func(c rune) rune {
		switch {
		case c == '’' || c == '‘':
			return '\''
		case unicode.In(c, unicode.Cf, unicode.Variation_Selector):
			return -1
		}
		return c
	}, name)), " ")
}
