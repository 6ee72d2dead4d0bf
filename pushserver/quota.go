package pushserver

import (
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
)

func (l *Limits) sessions() fair.Limit {
	if l.SessionsPerAddress >= l.Sessions { // one address is meant to have them all
		return fair.Limit{Total: l.Sessions, Few: l.Sessions}
	}
	return fair.Limit{Total: l.Sessions, Each: l.SessionsPerAddress, Few: min(16, max(2, l.Sessions/64))}
}

func (l *Limits) handshakes() fair.Limit { return fair.Limit{Total: l.Handshakes, Few: 2} }

func (l *Limits) subscriptions() fair.Limit {
	return fair.Limit{Total: l.TotalSubscriptions, Few: 256}
}

func (l *Limits) queries() fair.Limit {
	return fair.Limit{Total: l.Queries, Each: max(1, l.Queries/4), Few: 64}
}

// shedSessions is for sessions that are over a limit and being told so.
func (l *Limits) shedSessions() fair.Limit {
	total := min(1024, max(128, l.Sessions/4))
	return fair.Limit{Total: total, Each: total / 4, Few: 2}
}

func (o *Options) partyOf(client lookup.Client) fair.Party { return o.gate.Machine.PartyOf(client) }
