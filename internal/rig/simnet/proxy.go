package simnet

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"testing"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// Zone attaches a proxy's link to the network, to be served as domain.
func (n *Network) Zone(domain string) (bridge.Zone, *mdns.Link) {
	link := n.Link(mdns.Limits{})
	verifier := reconfirm.New(link, reconfirm.Options{})
	n.tb.Cleanup(verifier.Close)
	return bridge.Zone{Domain: wire.MustName(domain), Source: bridge.LinkSource(link, verifier)}, link
}

// A Proxy is a bridge and a server, reached in memory.
type Proxy struct {
	Config   bridge.Config
	Options  pushserver.Options
	Bridge   *bridge.Bridge
	Server   *pushserver.Server
	Listener *Listener
	// Trust is the TLS configuration for its clients.
	Trust *tls.Config

	tb  testing.TB
	tls *tls.Config
}

// NewProxy serves zones to everyone until the test ends.
func NewProxy(tb testing.TB, zones ...bridge.Zone) *Proxy {
	tb.Helper()
	p := &Proxy{tb: tb, Config: bridge.Config{Self: bridge.Server{Name: wire.MustName(ServerName), PushPort: 853}, Zones: zones}}
	p.Options.Allow = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	p.Bridge = bridge.New(p.Config)
	p.Server = pushserver.New(p.Bridge, p.Options)
	p.tls, p.Trust = TLS(tb)
	p.Listener = p.Listen(nil)
	tb.Cleanup(func() {
		p.Kill()
		p.Bridge.Close()
	})
	return p
}

// Listen adds a TLS listener.
func (p *Proxy) Listen(translate func(net.Conn) net.Conn) *Listener {
	listener := Listen()
	go p.Server.ServeTLS(listener, p.tls, translate)
	return listener
}

// Kill stops the proxy as a crash would.
func (p *Proxy) Kill() {
	p.Listener.Reset()
	now, cancel := context.WithCancel(context.Background())
	cancel()
	p.Server.Shutdown(now)
}
