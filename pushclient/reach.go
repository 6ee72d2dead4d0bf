package pushclient

import (
	"context"

	"github.com/sdproxy/sdproxy/wire"
)

// Reach returns nil if a server of name's zone answers on a verified session,
// and otherwise why none does. It needs no subscription, uses an open session
// if there is one, and keeps to the same back-off as subscriptions do.
func (c *Client) Reach(ctx context.Context, name wire.Name) error {
	return c.untilClosed(ctx, func(ctx context.Context) error {
		z, paused := c.locate(ctx, name, name.Fold())
		if z == nil {
			return paused.why
		}
		return z.onSession(ctx, func(s *session) error { return s.keepalive(ctx) })
	})
}
