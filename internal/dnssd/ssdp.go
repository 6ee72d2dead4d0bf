package dnssd

import (
	"slices"

	"github.com/sdproxy/sdproxy/wire"
)

// An SSDP device is held as a service of each of these types that fits it, so that
// filters, firewalls and joins need not know the difference. The service is its own
// host. No such record is taken from mDNS or copied to it, and only a share that
// names a type shows it.
const (
	DLNA  = "_ssdp-dlna._tcp"
	DIAL  = "_ssdp-dial._tcp"
	Roku  = "_ssdp-roku._tcp"
	Sonos = "_ssdp-sonos._tcp"
	// OtherUPnP is for a device that none of the others fits.
	OtherUPnP = "_ssdp-other._tcp"
)

var ssdpTypes = []string{DLNA, DIAL, Roku, Sonos, OtherUPnP}

// IsSSDP reports whether a service type stands for SSDP devices.
func IsSSDP(serviceType string) bool { return slices.Contains(ssdpTypes, serviceType) }

// SSDPSet returns the narrowest set that has a type, which is what people call it.
// It is empty for a type that does not stand for SSDP devices.
func SSDPSet(serviceType string) string { return ssdpSets[serviceType] }

var ssdpSets = map[string]string{DLNA: "dlna", DIAL: "dial", Roku: "roku", Sonos: "sonos-upnp", OtherUPnP: "upnp"}

// SSDPAmong returns those of types that stand for SSDP devices, or nil.
func SSDPAmong(types []string) (ssdp []string) {
	for _, serviceType := range types {
		if IsSSDP(serviceType) {
			ssdp = append(ssdp, serviceType)
		}
	}
	return ssdp
}

// IsSSDPName reports whether name is a list or an instance of such a type in .local.
func IsSSDPName(name wire.Name) bool {
	parsed, _ := Parse(name, Local)
	return IsSSDP(parsed.Type)
}
