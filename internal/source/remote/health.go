package remote

import (
	"errors"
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
	// reportedDown is what the source's owner was last told.
	reportedDown bool
}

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
	isDown := err != nil
	if isDown == s.health.reportedDown || errors.Is(err, errUnchecked) || s.ctx.Err() != nil {
		return
	}
	s.health.reportedDown = isDown
	s.changed(escape.Error(err))
}
