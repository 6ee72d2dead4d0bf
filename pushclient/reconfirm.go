package pushclient

import (
	"context"
	"maps"
	"slices"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

// Reconfirm asks the server to verify a record (RFC 8765 §6.5). It returns
// when the server has read the request. Subscribers learn the outcome.
func (c *Client) Reconfirm(ctx context.Context, r wire.Record) error {
	return c.untilClosed(ctx, func(ctx context.Context) error {
		// Of a pair, only the server that gave us the record is sure to hold it.
		if c.reconfirmOnOpen(ctx, r, func(s *session) bool { return s.follows(r.Name) }) {
			return nil
		}
		z, paused := c.locate(ctx, r.Name, groupOf(r.Question()))
		if z == nil {
			return paused.why
		}
		servers := z.known()
		inZone := func(s *session) bool {
			return slices.ContainsFunc(servers, func(server Server) bool { return server.key() == s.pool.key })
		}
		if c.reconfirmOnOpen(ctx, r, inZone) {
			return nil
		}
		return z.onSession(ctx, func(s *session) error { return s.reconfirm(ctx, r) })
	})
}

// reconfirmOnOpen asks each server on an open session that suits, and reports
// whether any server read the request.
func (c *Client) reconfirmOnOpen(ctx context.Context, r wire.Record, suits func(*session) bool) (read bool) {
	c.mu.Lock()
	pools := slices.Collect(maps.Values(c.pools))
	c.mu.Unlock()
	for _, p := range pools {
		open := p.open()
		if i := slices.IndexFunc(open, suits); i >= 0 && open[i].reconfirm(ctx, r) == nil {
			read = true
		}
	}
	return read
}

func (s *session) follows(name wire.Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.operations[name.Fold()]) > 0
}

func (s *session) reconfirm(ctx context.Context, r wire.Record) error {
	s.send(dso.Message{TLVs: s.client.withHops(dso.Reconfirm(r))})
	// Messages are acted on in order, so any response proves it was read.
	return s.keepalive(ctx)
}
