package doctor

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// A product is a kind of resolver.
type product struct {
	name string
	// keyword is its argument to "sdproxy resolver-config".
	keyword string
	// signs are found in its process's name or its version.bind, in lower case.
	signs []string
}

var (
	systemdResolved = product{"systemd-resolved", "systemd-resolved", []string{"systemd-resolve"}}
	products        = []product{
		systemdResolved,
		{"Pi-hole", "pihole", []string{"pihole", "pi-hole"}}, // whose version also says dnsmasq
		{"dnsmasq", "dnsmasq", []string{"dnsmasq"}},
		{"Unbound", "unbound", []string{"unbound"}},
		{"PowerDNS Recursor", "powerdns", []string{"pdns", "powerdns"}},
		{"Knot Resolver", "knot-resolver", []string{"kresd", "knot"}},
		{"AdGuard Home", "adguard", []string{"adguard"}},
		{"BIND", "bind", []string{"named", "bind"}},
	}
)

// productOf returns the zero product if a process's name or a version is of none.
func productOf(text string) product {
	text = strings.ToLower(text)
	if strings.HasPrefix(text, "9.") { // BIND gives only its number
		text = "bind"
	}
	for _, p := range products {
		for _, sign := range p.signs {
			if strings.Contains(text, sign) {
				return p
			}
		}
	}
	return product{}
}

// remedy says how to make the resolver forward to the proxy.
func (p product) remedy() string {
	if p.name == "" {
		return `add the output of "sdproxy resolver-config RESOLVER" to the resolver and restart it; its --help lists the resolvers`
	}
	return fmt.Sprintf(`add the output of "sdproxy resolver-config %s" to %s and restart it`, p.keyword, p.name)
}

// firstResolver returns the one that is asked first, if it is given by address.
func firstResolver(given []string) netip.AddrPort {
	if len(given) == 0 {
		if system, err := dns.ClientConfigFromFile("/etc/resolv.conf"); err == nil {
			given = system.Servers
		}
	}
	if len(given) == 0 {
		return netip.AddrPort{}
	}
	if addr, err := netip.ParseAddr(given[0]); err == nil {
		return netip.AddrPortFrom(addr, 53)
	}
	address, _ := netip.ParseAddrPort(given[0])
	return address
}

func identify(ctx context.Context, resolver netip.AddrPort, isLocal bool) product {
	if resolver.String() == "127.0.0.53:53" || resolver.String() == "127.0.0.54:53" {
		return systemdResolved
	}
	if isLocal {
		if p := productOf(processAt(resolver)); p.name != "" {
			return p
		}
	}
	return productOf(versionOf(ctx, resolver))
}

// versionOf asks for version.bind, which most resolvers answer (RFC 4892 §2.1).
func versionOf(ctx context.Context, resolver netip.AddrPort) string {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", resolver.String())
	if err != nil {
		return ""
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(2 * time.Second))
	_, _ = conn.Write(query(wire.Question{Name: wire.MustName("version.bind"), Type: dns.TypeTXT}, dns.ClassCHAOS)) // the read fails too
	buf := make([]byte, dns.MinMsgSize)
	n, _ := conn.Read(buf)
	for _, r := range recordsIn(buf[:n]) {
		if r.Type == dns.TypeTXT {
			return strings.Join(r.Texts(), " ")
		}
	}
	return ""
}

// processAt names the process that has an IPv4 UDP address, if Linux will say.
func processAt(address netip.AddrPort) string {
	if !address.Addr().Is4() {
		return ""
	}
	const localColumn, inodeColumn = 1, 9
	exact := fmt.Sprintf("%08X:%04X", binary.NativeEndian.Uint32(address.Addr().AsSlice()), address.Port())
	wildcard := fmt.Sprintf("00000000:%04X", address.Port())
	table, _ := os.ReadFile("/proc/net/udp")
	sockets := map[string]bool{}
	for line := range strings.Lines(string(table)) {
		columns := strings.Fields(line)
		if len(columns) > inodeColumn && (columns[localColumn] == exact || columns[localColumn] == wildcard) {
			sockets["socket:["+columns[inodeColumn]+"]"] = true
		}
	}
	if len(sockets) == 0 {
		return ""
	}
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*")
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); sockets[target] {
			name, _ := os.ReadFile(filepath.Join(descriptor, "..", "..", "comm"))
			return string(name)
		}
	}
	return ""
}
