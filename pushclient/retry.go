package pushclient

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/time/rate"

	"github.com/sdproxy/sdproxy/dso"
)

// The whole retry policy is here. A zone and its pools keep the pauses.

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

// A pause is a reason not to try before some time. The zero value is none.
type pause struct {
	why   error
	until time.Time
}

func pauseFor(why error, d time.Duration) pause { return pause{why, time.Now().Add(d)} }

func (p pause) applies() bool { return p.why != nil && time.Now().Before(p.until) }

// or combines two ways that both failed: the sooner time, and its reason unless
// the other is a failed verification, which nothing may hide.
func (p pause) or(other pause) pause {
	if p.why == nil {
		return other
	}
	if other.why == nil {
		return p
	}
	if other.until.Before(p.until) {
		p, other = other, p
	}
	if isUntrusted(other.why) {
		p.why = other.why
	}
	return p
}

// A backoff is a pause that lengthens while failures go on.
type backoff struct {
	pause
	failures int
}

func (b *backoff) fail(why error, s schedule) {
	b.pause = pauseFor(why, s.delay(b.failures))
	b.failures++
}

// disconnected notes that a connection could not be made, or ended after lasted.
func (b *backoff) disconnected(why error, lasted time.Duration) {
	if lasted >= provenAfter || errors.Is(why, errIdle) {
		*b = backoff{pause: pauseFor(why, 0)} // try again at once (RFC 8490 §6.6.3.2)
	} else {
		delay := reconnecting.delay(b.failures)
		b.pause = pauseFor(why, delay-rand.N(delay/2))
		b.failures++
	}
	if refused, ok := errors.AsType[*RefusedError](why); ok && refused.RetryDelay > 0 {
		b.pause = pauseFor(why, refused.RetryDelay) // as given: the server does the staggering (RFC 8490 §6.6.3)
	}
}

// An extent is what the refusal of a SUBSCRIBE applies to (RFC 8765 §6.2.2).
type extent int

const (
	thisName extent = iota
	thisSession
	wholeServer
)

// judgeRefusal says what must wait after a SUBSCRIBE was refused, and how long.
// SERVFAIL with no more than the default delay is how a server says that it has
// no room. That delay does not bind room which the client itself makes.
func judgeRefusal(why error, refused *RefusedError) failure {
	asked := pauseFor(why, max(refused.RetryDelay, reconnecting.first))
	switch {
	case refused.Rcode == dns.RcodeNotAuth:
		return failure{thisName, asked}
	case refused.Rcode == dns.RcodeServerFailure && refused.RetryDelay <= dso.DefaultRetryDelay(refused.Rcode):
		return failure{thisSession, asked}
	}
	return failure{wholeServer, asked}
}

// The budgets pace queries to the resolver. Pi-hole cuts a client off at 1,000 a
// minute, and they come to under half.
func newPollBudget() *rate.Limiter  { return rate.NewLimiter(rate.Every(200*time.Millisecond), 100) }
func newDoubtBudget() *rate.Limiter { return rate.NewLimiter(rate.Every(15*time.Second), 4) }
