package pushclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"time"
)

const (
	dialTimeout = 3 * time.Second
	minBackoff  = 250 * time.Millisecond
	maxBackoff  = 5 * time.Second
	// A session that lasts this long shows that the server works.
	provenAfter = 10 * time.Second
)

// An endpoint is the state of one server, which all subscriptions share.
type endpoint struct {
	session  *session
	failures int
	failure  *retryError // why not to connect yet
}

// A retryError is a failure, and the earliest time to try again.
type retryError struct {
	error
	at time.Time
}

func (e *retryError) Unwrap() error { return e.error }

func retryLater(err error, delay time.Duration) *retryError {
	if refused, ok := errors.AsType[*RefusedError](err); ok && refused.RetryDelay > 0 {
		delay = refused.RetryDelay // as given: the server does the staggering (RFC 8490 §6.6.3)
	}
	return &retryError{err, time.Now().Add(delay)}
}

func retryTime(err error) time.Time {
	if retry, ok := errors.AsType[*retryError](err); ok {
		return retry.at
	}
	return time.Now().Add(maxBackoff)
}

// connect returns the established session with server.
func (c *Client) connect(ctx context.Context, server Server) (*session, error) {
	return share(ctx, &c.flights, "connect "+server.key(), func() (*session, error) {
		c.mu.Lock()
		e := c.endpoints[server.key()]
		if e == nil {
			e = new(endpoint)
			c.endpoints[server.key()] = e
		}
		s, failure := e.session, e.failure
		c.mu.Unlock()
		switch {
		case s != nil:
			return s, nil
		case failure != nil && time.Now().Before(failure.at):
			return nil, failure
		}
		conn, err := c.dialTLS(c.ctx, server)
		if err != nil {
			return nil, c.fail(e, fmt.Errorf("connect to %s: %w", server.key(), err), 0)
		}
		return c.establish(e, server, conn)
	})
}

// sentAway returns the Retry Delay that forbids connecting to server, if any
// (RFC 8490 §6.6.3). A server that only lacks DSO can still be queried.
func (c *Client) sentAway(server Server) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.endpoints[server.key()]; e != nil && e.failure != nil && time.Now().Before(e.failure.at) && errors.Is(e.failure, errDismissed) {
		return e.failure
	}
	return nil
}

// fail notes that e's connection could not be made, or ended after lasted.
func (c *Client) fail(e *endpoint, err error, lasted time.Duration) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	var delay time.Duration
	if lasted >= provenAfter || errors.Is(err, errIdle) {
		e.failures = 0 // try again at once (RFC 8490 §6.6.3.2)
	} else {
		delay = min(minBackoff<<min(e.failures, 8), maxBackoff)
		delay -= rand.N(delay / 2)
		e.failures++
	}
	e.session, e.failure = nil, retryLater(err, delay)
	return e.failure
}

func (c *Client) dialTLS(ctx context.Context, server Server) (_ net.Conn, err error) {
	for _, address := range server.Addresses {
		var conn net.Conn
		dialling, cancel := context.WithTimeout(ctx, dialTimeout)
		conn, err = c.options.Dial(dialling, "tcp", address)
		cancel()
		if err != nil {
			continue
		}
		secure := tls.Client(conn, c.tlsConfig(server))
		shaking, cancel := context.WithTimeout(ctx, 2*answerTimeout)
		err = secure.HandshakeContext(shaking)
		cancel()
		if err == nil {
			return secure, nil
		}
		_ = conn.Close()
	}
	return nil, err
}
