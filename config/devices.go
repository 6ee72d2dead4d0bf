package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"unicode"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// parseDevices returns device patterns in the form in which they are matched.
// The result is nil only if the list is.
func (d *document) parseDevices(path string, devices []string) []string {
	patterns := slices.Clone(devices)
	for i, device := range devices {
		pattern, err := parseDevice(device)
		if err != nil {
			d.report(path, "%v", err)
		}
		patterns[i] = pattern
	}
	return patterns
}

// parseDevice refuses what would pass for a name and match nothing, as a deny
// would then hide nothing. Real names hold odd spaces and joiners, so those may stay.
func parseDevice(text string) (string, error) {
	text = strings.TrimSpace(text)
	visible := strings.Map(func(c rune) rune {
		if c != ' ' && dnssd.Invisible(string(c)) != "" {
			return -1
		}
		return c
	}, text)
	_, visibleErr := access.ParseDevicePattern(visible)
	words := strings.FieldsFunc(visible, func(c rune) bool { return c == ' ' || c == ',' || c == ';' })
	isOnlyAddresses := len(words) > 0 && !slices.ContainsFunc(words, func(word string) bool { return !isAddressOrMAC(word) })
	switch {
	case strings.ContainsFunc(text, unicode.IsControl), visible != text && (visibleErr != nil || isOnlyAddresses):
		return "", fmt.Errorf("%+q is not a device's name, address or MAC%s", text, invisibleIn(text))
	case isOnlyAddresses && words[0] != text:
		return "", fmt.Errorf(`%q is a list; write each address or MAC by itself, like ["192.168.20.7", "02:00:00:00:00:07"]`, text)
	}
	return access.ParseDevicePattern(text)
}

func isAddressOrMAC(text string) bool {
	_, notAddress := netip.ParseAddr(text)
	_, notSubnet := netip.ParsePrefix(text)
	return notAddress == nil || notSubnet == nil || access.IsMAC(text)
}
