package local

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/url"

	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// ErrNotRunning means that no proxy has the sockets.
var ErrNotRunning = errors.New("no proxy is running on this machine")

// A Proxy is the one that runs on this machine.
type Proxy struct {
	Info
	stateDir string
}

// Find returns the running proxy. The error is [ErrNotRunning], or says why
// the one that runs cannot be used.
func Find(ctx context.Context) (*Proxy, error) {
	for _, dir := range stateDirs() {
		p := &Proxy{stateDir: dir}
		err := p.getJSON(ctx, infoRoute, &p.Info)
		switch {
		case errors.Is(err, ErrNotRunning):
			continue
		case errors.Is(err, errNoResponse):
			return nil, errors.New("the proxy on this machine did not answer; while listen.status is off, it admits only root and its own user")
		case err != nil:
			return nil, err
		case p.Config.Config == nil:
			return nil, errors.New("the proxy on this machine gave no configuration; restart it if it is another version")
		}
		return p, nil
	}
	return nil, ErrNotRunning
}

// Serves reports whether a name is in one of the proxy's zones.
func (p *Proxy) Serves(ctx context.Context, name wire.Name) bool {
	var serves bool
	err := p.getJSON(ctx, servesRoute+"?name="+url.QueryEscape(name.String()), &serves)
	return err == nil && serves
}

// ClientOptions are those of a client that sees everything.
func (p *Proxy) ClientOptions() pushclient.Options {
	return pushclient.Options{
		Server: "localhost", NoPolling: true,
		TLS:  &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // dial has checked who the server is
		Dial: func(ctx context.Context, _, _ string) (net.Conn, error) { return p.dial(ctx, pushSocket) },
	}
}

// DialStatus connects to the status routes, even if listen.status is off.
func (p *Proxy) DialStatus(ctx context.Context) (net.Conn, error) { return p.dial(ctx, httpSocket) }

func (p *Proxy) dial(ctx context.Context, s socket) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", s.address(p.stateDir).Name)
	if err != nil {
		return nil, ErrNotRunning
	}
	uid, err := peerUser(conn.(*net.UnixConn))
	if err == nil && !isBelieved(uid) {
		err = fmt.Errorf("the proxy on this machine is run by another person (user %d); to trust it, pass --server and --pin", uid)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}

func (p *Proxy) getJSON(ctx context.Context, route string, into any) error {
	body, err := Get(ctx, p.DialStatus, route)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(body, into); err != nil {
		return fmt.Errorf("read from the proxy on this machine: %w; restart it if it is another version", err)
	}
	return nil
}
