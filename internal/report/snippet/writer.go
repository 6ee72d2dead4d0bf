package snippet

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

// hostTTL is that of the proxies' addresses and of delegations, in seconds.
const hostTTL = 300

// A writer has what every resolver's snippet is made from.
type writer struct {
	Options
	config  *config.Config
	plan    *plan.Plan
	zones   []bridge.ZoneInfo // without those of the proxies' own names
	servers []bridge.ZoneInfo // those

	text  strings.Builder
	notes []string
}

func newWriter(r resolver, cfg *config.Config, p *plan.Plan, options Options) *writer {
	w := &writer{Options: options, config: cfg, plan: p}
	if !w.Target.IsValid() {
		w.Target = p.DNSAddress(cfg)
	}
	for _, z := range p.Bridge.Served() {
		switch {
		case z.IsServer:
			w.servers = append(w.servers, z)
		case z.Remote.IsRoot(), !r.delegates && !isFoundByResolver(cfg, z.Remote):
			w.zones = append(w.zones, z)
		case !w.Anchors:
			w.note("%s is left out, as it belongs to another proxy; run resolver-config there too", bare(z.Apex))
		}
	}
	return w
}

// isFoundByResolver reports whether the proxy asks the system's resolver where a
// remote is. If that domain were forwarded to it, it would find itself.
func isFoundByResolver(cfg *config.Config, remote wire.Name) bool {
	return slices.ContainsFunc(cfg.Remotes, func(r config.Remote) bool {
		return r.Domain.Equal(remote) && r.Server == "" && r.Resolver == ""
	})
}

func (w *writer) line(format string, args ...any) { fmt.Fprintf(&w.text, format+"\n", args...) }

func (w *writer) note(format string, args ...any) {
	note := fmt.Sprintf(format, args...)
	if strings.ContainsFunc(note, unicode.IsControl) { // it must stay within its comment
		note = wire.Printable(note)
	}
	w.notes = append(w.notes, note)
}

func (w *writer) allZones() []bridge.ZoneInfo { return slices.Concat(w.zones, w.servers) }

// timeout is how long a resolver should wait. An absent name takes all of query_wait.
func (w *writer) timeout() time.Duration { return w.config.QueryWait.Duration + 1500*time.Millisecond }

// wouldGiveLoopback reports whether the proxy, asked at the target for its own
// name, would give a loopback address, which is of no use to a client.
func (w *writer) wouldGiveLoopback() bool {
	return len(w.config.Addresses) == 0 && w.Target.Addr().IsLoopback()
}

// ownAddresses returns those for the proxy's name.
func (w *writer) ownAddresses() []netip.Addr {
	if len(w.config.Addresses) == 0 && !w.Target.Addr().IsLoopback() {
		return []netip.Addr{w.Target.Addr()}
	}
	return w.plan.Addresses()
}

func (w *writer) hostRecords() (records []wire.Record) {
	for _, addr := range w.ownAddresses() {
		records = append(records, wire.NewAddress(w.config.Hostname, hostTTL, addr))
	}
	for _, peer := range w.config.Peers {
		for _, addr := range peer.Addresses {
			records = append(records, wire.NewAddress(peer.Hostname, hostTTL, addr))
		}
	}
	return records
}

// hostTarget returns where to ask for the proxies' names, for a resolver whose
// snippet cannot hold records.
func (w *writer) hostTarget() netip.AddrPort {
	if !w.wouldGiveLoopback() {
		return w.Target
	}
	for _, addr := range w.plan.Addresses() {
		if target := netip.AddrPortFrom(addr, w.Target.Port()); w.listensOn(target) {
			return target
		}
	}
	w.note("clients will be told that %s is %v, and so cannot reach DNS Push; set addresses in sdproxy's configuration", bare(w.config.Hostname), w.Target.Addr())
	return w.Target
}

func (w *writer) listensOn(target netip.AddrPort) bool {
	return slices.ContainsFunc(w.config.Listen.DNS, func(listen string) bool {
		bound, err := netip.ParseAddrPort(listen)
		isWildcard := strings.HasPrefix(listen, ":") || err == nil && bound.Addr().IsUnspecified()
		return bound == target || isWildcard && plan.Port(listen) == target.Port()
	})
}

// An anchor tells a validating resolver what to make of a zone to which no chain
// of trust leads. Without one, a signed root proves that .lan does not exist.
type anchor struct {
	zone string
	// ds is the RDATA of its DS record as text. It is empty for an unsigned
	// zone, which gets a negative trust anchor (RFC 7646).
	ds string
}

func (w *writer) anchors(zones []bridge.ZoneInfo) ([]anchor, error) {
	anchors := make([]anchor, len(zones))
	for i, z := range zones {
		anchors[i].zone = z.Apex.ZoneText()
	}
	if !w.config.DNSSEC.Enabled {
		return anchors, nil
	}
	signer, err := w.Signer()
	if err != nil {
		return nil, fmt.Errorf("the trust anchors need the zones' key; run this on the proxy, as a user who can read it: %w", err)
	}
	for i, z := range zones {
		data := []byte(signer.DS(z.Apex).Data) // RFC 4034 §5.1
		anchors[i].ds = fmt.Sprintf("%d %d %d %X", binary.BigEndian.Uint16(data), data[2], data[3], data[4:])
	}
	return anchors, nil
}
