package dnssd

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// AllTypes is what the set "all" expands to. It leaves out SSDP.
const AllTypes = "*"

// sets names the service types that one kind of device needs.
var sets = map[string][]string{
	"all":           {AllTypes},
	"printers":      {"_ipp._tcp", "_ipps._tcp", "_printer._tcp", "_pdl-datastream._tcp"},
	"scanners":      {"_uscan._tcp", "_uscans._tcp", "_scanner._tcp"},
	"airplay":       {"_airplay._tcp", "_raop._tcp"},
	"cast":          {"_googlecast._tcp", "_googlezone._tcp"},
	"homekit":       {"_hap._tcp", "_hap._udp"},
	"matter":        {"_matter._tcp", "_matterc._udp", "_matterd._udp"},
	"esphome":       {"_esphomelib._tcp"},
	"homeassistant": {"_home-assistant._tcp"},
	"sonos":         {"_sonos._tcp"},
	"spotify":       {"_spotify-connect._tcp"},
	// Time Machine finds its disks by _adisk, and Finder a server's icon by _device-info.
	"files": {"_smb._tcp", "_afpovertcp._tcp", "_nfs._tcp", "_webdav._tcp", "_webdavs._tcp", "_adisk._tcp", "_device-info._tcp"},
	"ssh":   {"_ssh._tcp", "_sftp-ssh._tcp"},
	"web":   {"_http._tcp", "_https._tcp"},

	"upnp":       ssdpTypes,
	"dlna":       {DLNA},
	"dial":       {DIAL},
	"roku":       {Roku},
	"sonos-upnp": {Sonos},
}

// aliases are other names by which people know a set.
var aliases = map[string]string{
	"sonosupnp":      "sonos-upnp",
	"chromecast":     "cast",
	"filesharing":    "files",
	"spotifyconnect": "spotify",
	"timemachine":    "files",
}

var withoutSeparators = strings.NewReplacer("-", "", " ", "")

// SetNames returns the names of the sets in order, without their aliases.
func SetNames() []string { return slices.Sorted(maps.Keys(sets)) }

// Expand returns the service types that a type or the name of a set stands
// for, in lower case. Hyphens and spaces in a set's name do not count.
func Expand(service string) ([]string, error) {
	service = strings.TrimSuffix(strings.TrimSuffix(Fold(service), "."), ".local")
	set := withoutSeparators.Replace(service)
	if meant, ok := aliases[set]; ok {
		set = meant
	}
	if types, ok := sets[set]; ok {
		return slices.Clone(types), nil
	}
	name, protocol, _ := strings.Cut(service, ".")
	isServiceLabel := 2 <= len(name) && len(name) <= 63 && name[0] == '_'
	isProtocol := protocol == "_tcp" || protocol == "_udp"
	if !isServiceLabel || !isProtocol {
		return nil, fmt.Errorf("%q is not a service type; write one like _ipp._tcp, or one of %s",
			service, strings.Join(SetNames(), ", "))
	}
	return []string{service}, nil
}

// StaysOnLink reports whether a type makes sense only on the link that has it.
// A mirror of the set "all" leaves those out.
func StaysOnLink(serviceType string) bool {
	switch serviceType {
	case "_sleep-proxy._udp": // stands in for a sleeping host by ARP and neighbour discovery
		return true
	case "_trel._udp": // carries Thread's radio frames between neighbours
		return true
	case "_dnssd-srp._tcp", "_dnssd-srp-tls._tcp", "_srpl-tls._tcp": // register names for their own link
		return true
	}
	return false
}
