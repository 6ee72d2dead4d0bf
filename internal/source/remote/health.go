package remote

import (
	"crypto/tls"
	"errors"
	"net"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const checkEvery = 3 * time.Second

var errUnchecked = errors.New("not connected yet")

// Status describes a source.
type Status struct {
	Subscriptions int
	// Err is why the upstream is not serving. It is safe to print.
	Err error
}

// health is the evidence on the upstream.
type health struct {
	outage   error // from the latest check or subscription that had news
	live     int   // subscriptions
	refusals map[*follow]error
	// reported is what the source's owner was last told.
	reported  Condition
	hasServed bool
}

// A Condition is how an upstream fares, in as much detail as is worth a log line.
type Condition int

// The conditions of an upstream.
const (
	Serving Condition = iota
	Down
	// Untrusted fails verification.
	Untrusted
	// Refusing does not allow this client.
	Refusing
	// NotAuthoritative has a zone for none of our questions.
	NotAuthoritative
)

// ConditionOf takes an error that a [Source] has reported.
func ConditionOf(err error) Condition {
	_, isUntrusted := errors.AsType[*tls.CertificateVerificationError](err)
	refused, isRefusal := errors.AsType[*pushclient.RefusedError](err)
	op, isOp := errors.AsType[*net.OpError](err)
	isAlert := isOp && op.Op == "remote error" // as when it wants a client certificate
	switch {
	case err == nil:
		return Serving
	case isUntrusted:
		return Untrusted
	case isRefusal && refused.Rcode == dns.RcodeNotAuth:
		return NotAuthoritative
	case isRefusal && refused.Rcode == dns.RcodeRefused, isAlert, errors.Is(err, pushclient.ErrTurnedAway):
		return Refusing
	}
	return Down
}

// A StrangerError is from an upstream that fails verification and has never passed
// it, so the settings are probably wrong.
type StrangerError struct{ error }

func (e StrangerError) Unwrap() error { return e.error }

func (h *health) problem() error {
	if h.outage != nil || h.live > 0 {
		return h.outage
	}
	// It answers, but takes none of our questions.
	for _, refusal := range h.refusals {
		return refusal
	}
	return nil
}

func (h *health) note(f *follow, e pushclient.Event) {
	h.forget(f)
	refused, isRefusal := errors.AsType[*pushclient.RefusedError](e.Err)
	switch {
	case e.State == pushclient.Live:
		f.isLive, h.outage = true, nil
		h.live++
	case isRefusal && refused.Rcode != dns.RcodeSuccess:
		h.refusals[f] = e.Err
	default:
		h.outage = e.Err
	}
}

func (h *health) forget(f *follow) {
	if f.isLive {
		f.isLive = false
		h.live--
	}
	delete(h.refusals, f)
}

// Status returns the present state.
func (s *Source) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Status{s.subscriptions, escape.Error(s.health.problem())}
}

// Monitor checks a zone's upstream until Close, so that the status is true even
// while nobody asks anything.
func (s *Source) Monitor(zone wire.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.outage = errUnchecked
	s.work.Go(func() {
		for s.ctx.Err() == nil {
			s.check(zone)
			select {
			case <-time.After(checkEvery):
			case <-s.ctx.Done():
			}
		}
	})
}

func (s *Source) check(zone wire.Name) {
	s.mu.Lock()
	// A live subscription tells of an outage by itself.
	isKnownUp := s.health.live > 0 && s.health.outage == nil
	s.mu.Unlock()
	if isKnownUp {
		return
	}
	err := s.clients[source.Relay{}].Reach(s.ctx, zone)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.health.outage = err
	s.reportHealth()
}

func (s *Source) reportHealth() {
	err := s.health.problem()
	now := ConditionOf(err)
	s.health.hasServed = s.health.hasServed || now == Serving
	if now == s.health.reported || errors.Is(err, errUnchecked) || s.ctx.Err() != nil {
		return
	}
	s.health.reported = now
	if now == Untrusted && !s.health.hasServed {
		err = StrangerError{err}
	}
	s.changed(escape.Error(err))
}
