package pushclient

import (
	"context"

	"github.com/sdproxy/sdproxy/wire"
)

// Reach returns nil if a server of name's zone answers on a verified session,
// and otherwise why none does. It needs no subscription, uses an open session
// if there is one, and keeps to the same back-off as subscriptions do.
func (c *Client) Reach(ctx context.Context, name wire.Name) error {
	servers, err := c.Discover(ctx, name)
	for _, server := range servers {
		var s *session
		if s, err = c.connect(ctx, server); err != nil {
			continue
		}
		if err = s.keepalive(ctx); err == nil {
			return nil
		}
	}
	return err
}
