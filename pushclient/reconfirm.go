package pushclient

import (
	"context"
	"slices"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

// Reconfirm asks the server to verify a record (RFC 8765 §6.5). It returns
// when the server has read the request. Subscribers learn the outcome.
func (c *Client) Reconfirm(ctx context.Context, r wire.Record) error {
	// Of a pair, only the server that gave us the record is sure to hold it.
	if c.reconfirmOnOpen(ctx, r, func(s *session) bool { return s.follows(r.Name) }) {
		return nil
	}
	servers, err := c.Discover(ctx, r.Name)
	inZone := func(s *session) bool {
		return slices.ContainsFunc(servers, func(server Server) bool { return server.key() == s.server })
	}
	if c.reconfirmOnOpen(ctx, r, inZone) {
		return nil
	}
	for _, server := range servers {
		var s *session
		if s, err = c.connect(ctx, server); err != nil {
			continue
		}
		if err = s.reconfirm(ctx, r); err == nil {
			return nil
		}
	}
	return err
}

// reconfirmOnOpen asks on every open session that suits, and reports whether
// any server read the request.
func (c *Client) reconfirmOnOpen(ctx context.Context, r wire.Record, suits func(*session) bool) (read bool) {
	var open []*session
	c.mu.Lock()
	for _, e := range c.endpoints {
		if e.session != nil {
			open = append(open, e.session)
		}
	}
	c.mu.Unlock()
	for _, s := range open {
		if suits(s) && s.reconfirm(ctx, r) == nil {
			read = true
		}
	}
	return read
}

func (s *session) follows(name wire.Name) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.feeds[name.Fold()]) > 0
}

func (s *session) reconfirm(ctx context.Context, r wire.Record) error {
	s.send(dso.Message{TLVs: s.client.withHops(dso.Reconfirm(r))})
	// Messages are acted on in order, so any response proves it was read.
	return s.keepalive(ctx)
}
