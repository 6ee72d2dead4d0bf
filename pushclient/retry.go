package pushclient

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
)

// The whole retry policy is here. A zone and its pools keep the holds.

// A schedule is a delay that doubles with each failure in a row.
type schedule struct{ first, most time.Duration }

var (
	reconnecting = schedule{250 * time.Millisecond, 5 * time.Second}
	// reasking follows a query that failed.
	reasking = schedule{2 * time.Second, 15 * time.Second}
	// rediscovering applies while the servers that were found all fail.
	rediscovering = schedule{20 * time.Second, time.Minute}
	// awaitingPush applies while a zone names no server.
	awaitingPush = schedule{5 * time.Second, time.Minute}
)

const (
	// A session that lasts this long shows that the server works.
	provenAfter = 10 * time.Second
	// roomRetry is how often a subscription looks for room that others have left.
	roomRetry = 2 * time.Second
	// Zone cuts rarely move, and a Discovery Proxy's SOA lasts only 10 s.
	minCutLife = 2 * time.Minute
	// minAnswerLife keeps a TTL of zero from costing a query per subscription.
	minAnswerLife = 2 * time.Second

	pollMargin, maxPollInterval = 2 * time.Second, 15 * time.Minute // RFC 8765 §6.8
)

func (s schedule) delay(failures int) time.Duration { return min(s.first<<min(failures, 8), s.most) }

// sleep makes no timer that is already due. A lost session would cause one for
// each subscription, and many at once crash Go's race detector under synctest.
func sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return nil
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// A hold is a reason not to try before some time. The zero value holds nothing.
type hold struct {
	why   error
	until time.Time
}

func holdFor(why error, d time.Duration) hold { return hold{why, time.Now().Add(d)} }

func (h hold) applies() bool { return h.why != nil && time.Now().Before(h.until) }

// or combines two ways that both failed: the sooner time, and its reason unless
// the other is a failed verification, which nothing may hide.
func (h hold) or(other hold) hold {
	if h.why == nil {
		return other
	}
	if other.why == nil {
		return h
	}
	if other.until.Before(h.until) {
		h, other = other, h
	}
	if isUntrusted(other.why) {
		h.why = other.why
	}
	return h
}

// A backoff is a hold that lengthens while failures go on.
type backoff struct {
	hold
	failures int
}

func (b *backoff) fail(why error, s schedule) {
	b.hold = holdFor(why, s.delay(b.failures))
	b.failures++
}

// disconnected notes that a connection could not be made, or ended after lasted.
func (b *backoff) disconnected(why error, lasted time.Duration) {
	if lasted >= provenAfter || errors.Is(why, errIdle) {
		*b = backoff{hold: holdFor(why, 0)} // try again at once (RFC 8490 §6.6.3.2)
	} else {
		delay := reconnecting.delay(b.failures)
		b.hold = holdFor(why, delay-rand.N(delay/2))
		b.failures++
	}
	if refused, ok := errors.AsType[*RefusedError](why); ok && refused.RetryDelay > 0 {
		b.hold = holdFor(why, refused.RetryDelay) // as given: the server does the staggering (RFC 8490 §6.6.3)
	}
}

// A reach is what the refusal of a SUBSCRIBE applies to (RFC 8765 §6.2.2).
type reach int

const (
	thisName reach = iota
	thisSession
	wholeServer
)

// judgeRefusal says what must wait after a SUBSCRIBE was refused, and how long.
// SERVFAIL with no more than the default delay is how a server says that it has
// no room. That delay does not bind room which the client itself makes.
func judgeRefusal(why error, refused *RefusedError) (reach, hold) {
	asked := holdFor(why, max(refused.RetryDelay, reconnecting.first))
	switch {
	case refused.Rcode == dns.RcodeNotAuth:
		return thisName, asked
	case refused.Rcode == dns.RcodeServerFailure && refused.RetryDelay <= dso.DefaultRetryDelay(refused.Rcode):
		return thisSession, asked
	}
	return wholeServer, asked
}

// A budget paces queries to the resolver: burst at once, then one each gap.
type budget struct {
	burst int
	gap   time.Duration
	paid  time.Time // when all that was spent will have been earned
}

// Pi-hole cuts a client off at 1,000 queries a minute. These come to under half.
var (
	pollBudget  = budget{burst: 100, gap: 200 * time.Millisecond}
	doubtBudget = budget{burst: 4, gap: 15 * time.Second}
)

// take spends one query, or returns how long it is until there is one.
func (b *budget) take() (wait time.Duration) {
	now := time.Now()
	paid := later(b.paid, now).Add(b.gap)
	wait = paid.Sub(now) - time.Duration(b.burst)*b.gap
	if wait > 0 {
		return wait
	}
	b.paid = paid
	return 0
}
