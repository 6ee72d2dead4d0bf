package pushserver

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

// Stats describes a server. The unsigned counters only grow.
type Stats struct {
	Sessions, Handshakes, Subscriptions, WaitingQueries int

	Queries, Updates, Reconfirms uint64
	// Denied counts queries and connections from clients that are not allowed.
	Denied uint64
	// Aborted counts sessions that were reset for an error or a timeout.
	Aborted uint64
	// AbandonedHandshakes counts clients that sent a ClientHello and then refused
	// the certificate or hung up. A silent connection is not counted.
	AbandonedHandshakes uint64
	// OverLimit counts refusals by the limit that caused them.
	OverLimit LimitCounts
}

// LimitCounts has a count for each kind of limit in [Limits].
type LimitCounts struct {
	Sessions, Handshakes, Subscriptions, Queries, Reconfirms, Backlog, PublicRate uint64
}

type counters struct {
	queries, updates, reconfirms, denied, aborted, abandoned atomic.Uint64

	overSessions, overSubscriptions, overQueries atomic.Uint64
	overReconfirms, overBacklog, overPublicRate  atomic.Uint64
}

// Stats returns the current figures.
func (s *Server) Stats() Stats {
	c := &s.counters
	return Stats{
		Sessions: s.admitted.Used(), Handshakes: s.handshakes.places.Used(),
		Subscriptions: s.subscriptions.Used(), WaitingQueries: s.queries.Used(),
		Queries: c.queries.Load(), Updates: c.updates.Load(), Reconfirms: c.reconfirms.Load(),
		Denied: c.denied.Load(), Aborted: c.aborted.Load(), AbandonedHandshakes: c.abandoned.Load(),
		OverLimit: LimitCounts{
			c.overSessions.Load(), s.handshakes.displaced.Load(), c.overSubscriptions.Load(), c.overQueries.Load(),
			c.overReconfirms.Load(), c.overBacklog.Load(), c.overPublicRate.Load(),
		},
	}
}

// A Session describes one connection.
type Session struct {
	Client        netip.Addr
	Since         time.Time
	TLS           bool
	Subscriptions []wire.Question
}

// Sessions describes at most limit connections, the oldest first.
func (s *Server) Sessions(limit int) []Session {
	open := s.openSessions()
	slices.SortFunc(open, func(a, b *session) int { return a.since.Compare(b.since) })
	var sessions []Session
	for _, c := range open[:min(limit, len(open))] {
		info := Session{Client: c.client.Subnet.Addr(), Since: c.since, TLS: c.tls != nil}
		c.mu.Lock()
		for _, sub := range c.byID.All() {
			info.Subscriptions = append(info.Subscriptions, sub.question.Question)
		}
		c.mu.Unlock()
		sessions = append(sessions, info)
	}
	return sessions
}
