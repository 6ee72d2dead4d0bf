package bridge

import (
	"net/netip"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Demand says that asker, a host of client, wants q's answers now.
func (b *Bridge) Demand(q wire.Question, client lookup.Client, asker netip.Addr) {}
