package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/drafts"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// A kind is a sort of listener, named by its key in the configuration.
type kind string

const (
	dnsKind    kind = "listen.dns"
	tlsKind    kind = "listen.tls"
	draftKind  kind = "listen.drafts"
	statusKind kind = "listen.status"
)

type listenKey struct {
	kind    kind
	address string
	index   int // tells apart addresses with port 0
	dialect drafts.Dialect
}

type listener struct {
	addr    netip.AddrPort
	tcp     net.Listener
	udp     *net.UDPConn
	http    *http.Server
	serving bool
	early   bool          // bound before the machine had the address
	drops   atomic.Uint64 // as last read
}

// Addrs is where a daemon listens: the first address of each kind.
type Addrs struct {
	DNS, TLS, Drafts, Status netip.AddrPort
}

// listeners are the sockets that a configuration names.
type listeners struct {
	wanted      []listenKey
	bound       map[listenKey]*listener
	addrs       atomic.Pointer[Addrs]
	formerDrops uint64 // of those that are closed
}

func wantedListeners(listen config.Listen) (keys []listenKey) {
	add := func(key listenKey) {
		for slices.Contains(keys, key) {
			key.index++
		}
		keys = append(keys, key)
	}
	for _, address := range listen.DNS {
		add(listenKey{kind: dnsKind, address: address})
	}
	for _, address := range listen.TLS {
		add(listenKey{kind: tlsKind, address: address})
	}
	for _, draft := range listen.Drafts {
		add(listenKey{kind: draftKind, address: draft.Address, dialect: drafts.Dialect(draft.Dialect)})
	}
	if listen.Status != "" {
		add(listenKey{kind: statusKind, address: listen.Status})
	}
	return keys
}

// set binds the wanted listeners and closes the others. Connections do not depend
// on the listener that accepted them.
func (ls *listeners) set(wanted []listenKey) error {
	former := ls.bound
	ls.wanted, ls.bound = wanted, map[listenKey]*listener{}
	defer ls.storeAddrs()
	// The old ones go first, since a new one may want the same port.
	for key, l := range former {
		if slices.Contains(wanted, key) {
			ls.bound[key] = l
		} else {
			ls.formerDrops += l.Dropped()
			l.close()
		}
	}
	for _, key := range wanted {
		if ls.bound[key] == nil {
			l, err := bind(key)
			if err != nil {
				return err
			}
			ls.bound[key] = l
		}
	}
	return nil
}

func (ls *listeners) storeAddrs() {
	var addrs Addrs
	fields := map[kind]*netip.AddrPort{dnsKind: &addrs.DNS, tlsKind: &addrs.TLS, draftKind: &addrs.Drafts, statusKind: &addrs.Status}
	for _, key := range slices.Backward(ls.wanted) {
		if l := ls.bound[key]; l != nil {
			*fields[key.kind] = l.addr
		}
	}
	ls.addrs.Store(&addrs)
}

// dropCounter counts the queries that came faster than they were read.
func (ls *listeners) dropCounter() func() uint64 {
	return countDrops(ls.formerDrops, slices.Collect(maps.Values(ls.bound)))
}

func bind(key listenKey) (*listener, error) {
	// With port 0, the port that UDP gets may be taken for TCP.
	const tries = 10
	for try := 1; ; try++ {
		l, network, err := bindOnce(key, net.ListenConfig{})
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			// A tunnel may come up after the proxy does.
			l, network, err = bindOnce(key, net.ListenConfig{Control: permitAbsentAddress})
		}
		if err == nil {
			return l, nil
		}
		if plan.Port(key.address) != 0 || try == tries {
			return nil, explainBind(key, network, err)
		}
	}
}

func bindOnce(key listenKey, listen net.ListenConfig) (l *listener, network string, err error) {
	// An address of one family leaves the other free for another entry.
	address, family := key.address, ""
	if parsed, err := netip.ParseAddrPort(address); err == nil {
		family = "6"
		if parsed.Addr().Is4() {
			family = "4"
		}
	}
	host, _, _ := net.SplitHostPort(address)
	listen.KeepAlive = -1 // DSO has its own
	listen.SetMultipathTCP(false)
	l = &listener{early: listen.Control != nil}
	if key.kind == dnsKind {
		conn, err := listen.ListenPacket(context.Background(), "udp"+family, address)
		if err != nil {
			return nil, "udp", err
		}
		l.udp = conn.(*net.UDPConn)
		address = net.JoinHostPort(host, fmt.Sprint(l.udp.LocalAddr().(*net.UDPAddr).Port))
	}
	l.tcp, err = listen.Listen(context.Background(), "tcp"+family, address)
	if err != nil {
		l.close()
		return nil, "tcp", err
	}
	l.addr = l.tcp.Addr().(*net.TCPAddr).AddrPort()
	return l, "", nil
}

func explainBind(key listenKey, network string, err error) error {
	var why string
	switch isDNS := plan.Port(key.address) == 53; {
	case errors.Is(err, syscall.EADDRINUSE) && isDNS && resolvedHasPort53():
		why = `address in use by systemd-resolved; set listen.dns to this machine's own addresses, like ["192.168.1.1:53"], ` +
			`or set DNSStubListener=no in /etc/systemd/resolved.conf`
	case errors.Is(err, syscall.EADDRINUSE) && isDNS:
		why = "address in use (dnsmasq or systemd-resolved?); set listen.dns to another port and forward to it"
	case errors.Is(err, syscall.EADDRINUSE):
		why = fmt.Sprintf("address in use (another sdproxy?); set %s to another port", key.kind)
	case errors.Is(err, syscall.EACCES):
		why = fmt.Sprintf("permission denied; run with CAP_NET_BIND_SERVICE, or set %s to a port above 1023", key.kind)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		why = fmt.Sprintf("this machine has no such address; correct %s", key.kind)
	default:
		return fmt.Errorf("%s: %w", key.kind, err)
	}
	return fmt.Errorf("listen %s %s: %s", network, key.address, why)
}

func (key listenKey) absenceWarning() string {
	return fmt.Sprintf("%s %s: this machine has no such address; correct it, unless it belongs to an interface that comes up later", key.kind, key.address)
}

// AbsentAddresses returns a warning for each address to listen on that none of
// the interfaces has.
func AbsentAddresses(listen config.Listen, ifaces []ifwatch.Interface) (warnings []string) {
	present := map[netip.Addr]bool{}
	for _, iface := range ifaces {
		for _, prefix := range iface.Addrs {
			present[prefix.Addr()] = true
		}
	}
	for _, key := range wantedListeners(listen) {
		parsed, err := netip.ParseAddrPort(key.address)
		addr := parsed.Addr().Unmap().WithZone("")
		isSpecific := err == nil && !addr.IsUnspecified() && !addr.IsLoopback()
		if isSpecific && !present[addr] {
			warnings = append(warnings, key.absenceWarning())
		}
	}
	return warnings
}

// resolvedHasPort53 looks for the stub's 127.0.0.53:53, in either byte order.
func resolvedHasPort53() bool {
	sockets, _ := os.ReadFile("/proc/net/udp")
	return bytes.Contains(sockets, []byte(" 3500007F:0035 ")) || bytes.Contains(sockets, []byte(" 7F000035:0035 "))
}

func (l *listener) Dropped() uint64 {
	if l.udp == nil {
		return 0
	}
	if count := arrival.Dropped(l.udp); count > 0 { // a closed socket has none
		l.drops.Store(count)
	}
	return l.drops.Load()
}

func (l *listener) close() {
	if l.http != nil {
		_ = l.http.Close()
	}
	if l.tcp != nil {
		_ = l.tcp.Close()
	}
	if l.udp != nil {
		_ = l.udp.Close()
	}
}
