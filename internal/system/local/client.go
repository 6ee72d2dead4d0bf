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

// A Proxy is the one that runs on this machine, or a join that runs beside it.
type Proxy struct {
	Info
	place place
}

// IsJoin reports whether p is a process that only joins another network.
func (p *Proxy) IsJoin() bool { return p.place.instance != "" }

// Find returns the running proxy, and never a join. The error is [ErrNotRunning],
// or says why the one that runs cannot be used.
func Find(ctx context.Context) (*Proxy, error) {
	for _, dir := range stateDirs() {
		p, err := findAt(ctx, place{stateDir: dir})
		if !errors.Is(err, ErrNotRunning) {
			return p, err
		}
	}
	return nil, ErrNotRunning
}

// FindAll returns the proxy, if it runs, and then the joins. The error is about
// those that run and cannot be used, so it may come with others that can.
func FindAll(ctx context.Context) (all []*Proxy, err error) {
	add := func(p *Proxy, failure error) {
		if failure == nil {
			all = append(all, p)
		} else if !errors.Is(failure, ErrNotRunning) {
			err = errors.Join(err, failure)
		}
	}
	add(Find(ctx))
	for _, at := range instances() {
		add(findAt(ctx, at))
	}
	return all, err
}

func findAt(ctx context.Context, at place) (*Proxy, error) {
	p := &Proxy{place: at}
	err := p.getJSON(ctx, infoRoute, &p.Info)
	switch {
	case errors.Is(err, errNoResponse) && p.IsJoin():
		return nil, fmt.Errorf("%s did not answer; it admits only root and its own user", at.who())
	case errors.Is(err, errNoResponse):
		return nil, fmt.Errorf("%s did not answer; while listen.status is off, it admits only root and its own user", at.who())
	case err != nil:
		return nil, err
	case p.Config.Config == nil:
		return nil, fmt.Errorf("%s gave no configuration; restart it if it is another version", at.who())
	}
	return p, nil
}

func (at place) who() string {
	if at.instance == "" {
		return "the proxy on this machine"
	}
	return wire.Printable(at.instance) + " on this machine"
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
	conn, err := new(net.Dialer).DialContext(ctx, "unix", s.address(p.place).Name)
	if err != nil {
		return nil, ErrNotRunning
	}
	uid, err := peerUser(conn.(*net.UnixConn))
	if err == nil && !isBelieved(uid) {
		err = fmt.Errorf("%s is run by another person (user %d); to trust it, pass --server and --pin", p.place.who(), uid)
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
		return fmt.Errorf("read from %s: %w; restart it if it is another version", p.place.who(), err)
	}
	return nil
}
