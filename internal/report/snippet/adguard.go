package snippet

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// adGuard writes lines for AdGuard Home's settings page. It needs no anchors,
// since AdGuard Home leaves validation to its upstream servers.
func adGuard(w *writer) error {
	w.line(`# Leave "Optimistic caching" off and set no minimum TTL, or it gives a device's former address.`)
	w.line(`# Add to Settings > DNS settings > "Upstream DNS servers".`)
	domains, err := w.domains(alphabet{"AdGuard Home", "-_", "letters, digits and hyphens"})
	if err != nil {
		return err
	}
	for _, domain := range domains {
		w.line("[/%s/]%v", bare(domain), w.Target)
	}
	w.line("# The name at which clients find DNS Push.")
	target := w.hostTarget()
	for _, z := range w.servers {
		w.line("[/%s/]%v", bare(z.Apex), target)
	}
	private := slices.DeleteFunc(domains, func(domain wire.Name) bool { return !isPrivateReverse(domain) })
	if len(private) > 0 {
		w.line(`# Add these, without the #, to "Private reverse DNS servers", and turn their use on.`)
	}
	for _, domain := range private {
		w.line("# [/%s/]%v", bare(domain), w.Target)
	}
	return nil
}

// isPrivateReverse reports whether a name is under the reverse name of a private
// network. AdGuard Home rejects any other among its private servers.
func isPrivateReverse(name wire.Name) bool {
	labels := slices.Collect(name.Fold().Labels())
	slices.Reverse(labels)
	if !dnssd.IsReverse(name) || len(labels) < 3 {
		return false
	}
	if labels[1] == "ip6" {
		return strings.HasPrefix(strings.Join(labels[2:], "."), "f.d")
	}
	var octets [4]byte
	for i, label := range labels[2:min(len(labels), 6)] {
		octet, _ := strconv.ParseUint(label, 10, 8) // 0 for _udp and _dns-sd
		octets[i] = byte(octet)
	}
	return netip.AddrFrom4(octets).IsPrivate()
}
