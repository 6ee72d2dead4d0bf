package simnet

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/internal/system/certs"
)

// ServerName is the name in the certificate of [TLS].
const ServerName = "proxy.example"

// TLS returns the configurations of a server and of a client that trusts it.
func TLS(tb testing.TB) (server, client *tls.Config) {
	tb.Helper()
	source, err := certs.Generated(tb.TempDir(), ServerName, nil, zerolog.Nop())
	if err != nil {
		tb.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AddCert(source.Get().Leaf)
	return &tls.Config{Certificates: []tls.Certificate{*source.Get()}}, &tls.Config{RootCAs: roots, ServerName: ServerName}
}

// A Listener accepts connections in memory.
type Listener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once

	mu   sync.Mutex
	ends []*Conn // the server's
}

var serverAddr = netip.MustParseAddrPort("10.0.0.1:853")

// Listen returns a listener at 10.0.0.1.
func Listen() *Listener {
	return &Listener{conns: make(chan net.Conn, 1024), closed: make(chan struct{})}
}

// Accept implements [net.Listener].
func (l *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// Close implements [net.Listener].
func (l *Listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

// Addr implements [net.Listener].
func (l *Listener) Addr() net.Addr { return net.TCPAddrFromAddrPort(serverAddr) }

// Connect opens a connection from an address.
func (l *Listener) Connect(from string) (*Conn, error) {
	select {
	case <-l.closed:
		return nil, syscall.ECONNREFUSED
	default:
	}
	up, down, client := newPipe(), newPipe(), netip.AddrPortFrom(netip.MustParseAddr(from), 50000)
	end := &Conn{in: up, out: down, local: serverAddr, remote: client}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ends = append(l.ends, end)
	l.conns <- end
	return &Conn{in: down, out: up, local: client, remote: serverAddr}, nil
}

// Connections returns the server's end of every connection so far.
func (l *Listener) Connections() []*Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.ends)
}

// Reset closes the listener and resets its connections, as a crash does.
func (l *Listener) Reset() {
	_ = l.Close()
	for _, conn := range l.Connections() {
		_ = conn.SetLinger(0)
		_ = conn.Close()
	}
}

// Dial suits pushclient.Options. It ignores the address.
func (l *Listener) Dial(context.Context, string, string) (net.Conn, error) {
	conn, err := l.Connect("10.0.0.2")
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// window is how much a connection holds for a reader that does not read.
const window = 32 << 10

// A Conn is like a TCP connection: it buffers, and it can be reset.
type Conn struct {
	in, out       *pipe
	local, remote netip.AddrPort
	resets        atomic.Bool
}

type pipe struct {
	mu              sync.Mutex
	data            []byte
	readErr         error // after data
	writeErr        error
	readBy, writeBy time.Time
	cut             bool
	changed         chan struct{}
}

func newPipe() *pipe { return &pipe{changed: make(chan struct{})} }

func (p *pipe) update(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	close(p.changed)
	p.changed = make(chan struct{})
}

// await calls try, with the lock, until it is done or the deadline passes.
func (p *pipe) await(deadline *time.Time, try func() (done bool)) error {
	for {
		p.mu.Lock()
		done, changed, by := try(), p.changed, *deadline
		p.mu.Unlock()
		if done {
			p.update(func() {})
			return nil
		}
		var timeout <-chan time.Time
		if !by.IsZero() {
			timeout = time.After(time.Until(by))
		}
		select {
		case <-changed:
		case <-timeout:
			return os.ErrDeadlineExceeded
		}
	}
}

func (c *Conn) Read(buf []byte) (n int, err error) {
	p := c.in
	timeout := p.await(&p.readBy, func() bool {
		n = copy(buf, p.data)
		if n == 0 {
			err = p.readErr
		}
		p.data = p.data[n:]
		return n > 0 || err != nil
	})
	return n, cmp.Or(err, timeout)
}

func (c *Conn) Write(data []byte) (n int, err error) {
	p := c.out
	for n < len(data) && err == nil {
		timeout := p.await(&p.writeBy, func() bool {
			more := data[n:min(len(data), n+window-len(p.data))]
			err = p.writeErr
			if err == nil && !p.cut {
				p.data = append(p.data, more...)
			}
			n += len(more)
			return len(more) > 0 || err != nil
		})
		err = cmp.Or(err, timeout)
	}
	return n, err
}

// Close implements [net.Conn].
func (c *Conn) Close() error {
	c.in.update(func() { c.in.data, c.in.readErr, c.in.writeErr = nil, net.ErrClosed, syscall.EPIPE })
	c.out.update(func() {
		end := io.EOF
		if c.resets.Load() {
			end = syscall.ECONNRESET
		}
		c.out.writeErr = net.ErrClosed
		if !c.out.cut {
			c.out.readErr = cmp.Or(c.out.readErr, end)
		}
	})
	return nil
}

// Cut makes everything vanish from now on, in both directions.
func (c *Conn) Cut() {
	c.in.update(func() { c.in.cut = true })
	c.out.update(func() { c.out.cut = true })
}

// SetLinger with zero makes Close a reset.
func (c *Conn) SetLinger(seconds int) error {
	c.resets.Store(seconds == 0)
	return nil
}

// LocalAddr implements [net.Conn].
func (c *Conn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.local) }

// RemoteAddr implements [net.Conn].
func (c *Conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error {
	return cmp.Or(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.in.update(func() { c.in.readBy = t })
	return nil
}

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.out.update(func() { c.out.writeBy = t })
	return nil
}
