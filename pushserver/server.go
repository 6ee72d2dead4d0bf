package pushserver

import (
	"context"
	"crypto/x509"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A Backend has the answers. Its errors are those of package lookup; any
// other is a server failure.
type Backend interface {
	// Prepared returns an answer that needs no waiting, or nil. name is in
	// wire form and is valid only during the call.
	Prepared(name []byte, rrtype uint16, client lookup.Client) *lookup.Answer
	// Resolve answers a query for which nothing was prepared.
	Resolve(ctx context.Context, q wire.Question, client lookup.Client) (*lookup.Answer, error)
	// Subscribe calls deliver once before it returns, with the present
	// answers, and then with each change in order until cancel returns.
	Subscribe(q wire.Question, client lookup.Client, deliver func(*lookup.Update)) (cancel func(), err error)
	// Reconfirm has a record verified.
	Reconfirm(r wire.Record, client lookup.Client) error
}

// A Server serves any number of listeners. It is safe for concurrent use.
type Server struct {
	backend Backend
	options atomic.Pointer[Options]
	verify  atomic.Pointer[func([]*x509.Certificate) error]
	ctx     context.Context // ends the queries that wait
	cancel  context.CancelFunc
	work    sync.WaitGroup

	counters      counters
	flusher       flusher
	handshakes    handshakes
	public        *publicLimiter
	queries       fair.Quota
	subscriptions fair.Quota
	admitted      fair.Quota
	shed          fair.Quota // sessions that are over a limit and being told so
	draining      atomic.Bool

	mu        sync.Mutex
	listeners map[*io.Closer]struct{} // by pointer, as a listener need not be comparable
	sessions  map[*session]struct{}
}

// New returns a server that listens nowhere yet.
func New(backend Backend, options Options) *Server {
	s := &Server{backend: backend, public: newPublicLimiter(), listeners: map[*io.Closer]struct{}{}, sessions: map[*session]struct{}{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.options.Store(options.withDefaults())
	return s
}

// Configure replaces the options. Sessions go on unless their client is no
// longer allowed or its interface has gone, and are told if their timeouts shrink.
func (s *Server) Configure(options Options) {
	o := options.withDefaults()
	s.options.Store(o)
	for _, c := range s.openSessions() {
		switch {
		case o.admits(c):
			c.limitTimeouts(o.Timeouts)
		case o.hasLostInterface(c):
			// A tunnel that restarts is a new interface. REFUSED would keep its peers away for minutes.
			c.dismiss(dns.RcodeSuccess, time.Second)
		default:
			c.dismissAsRefused()
		}
	}
}

// VerifyClients ends each TLS session for whose certificates verify returns an
// error, be it open now or still to finish its handshake. Call it whenever the
// listeners' rule for client certificates changes. The chain begins with the
// client's own certificate, and is empty if it gave none. The operator is exempt.
func (s *Server) VerifyClients(verify func(chain []*x509.Certificate) error) {
	s.verify.Store(&verify)
	for _, c := range s.openSessions() {
		s.verifyClient(c)
		if c.distrusted.Load() {
			c.dismissAsRefused()
		}
	}
}

// Shutdown closes the listeners and asks each client to come back a little
// later than the one before (RFC 8490 §6.6.1.1). It returns when all have gone,
// which takes five seconds at most, or when ctx ends.
func (s *Server) Shutdown(ctx context.Context) {
	const firstDelay, step, spread = time.Second, 100 * time.Millisecond, 10 * time.Second
	s.mu.Lock()
	s.draining.Store(true)
	for listener := range s.listeners {
		_ = (*listener).Close()
	}
	s.mu.Unlock()
	s.handshakes.abortAll()

	sessions := s.openSessions()
	for i, c := range sessions {
		c.dismiss(dns.RcodeSuccess, firstDelay+time.Duration(i)*max(time.Millisecond, min(step, spread/time.Duration(len(sessions)))))
	}
	if len(sessions) == 0 {
		s.cancel()
	}
	stop := context.AfterFunc(ctx, func() {
		s.cancel()
		for _, c := range s.openSessions() {
			c.end(shuttingDown)
		}
	})
	defer stop()
	s.work.Wait()
	s.cancel()
}

func (s *Server) openSessions() []*session {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.sessions))
}

// track lets Shutdown close listener and wait until done is called.
func (s *Server) track(listener io.Closer) (done func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.draining.Load() {
		_ = listener.Close()
		return nil, net.ErrClosed
	}
	s.listeners[&listener] = struct{}{}
	s.work.Add(1)
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, &listener)
		s.work.Done()
	}, nil
}
