package bridge

import (
	"slices"
	"time"

	"github.com/miekg/dns"
)

// This file decides when a poll has heard enough to answer.

// readyAt returns when to answer if nothing changes.
func (p *poll) readyAt(wait time.Duration) time.Time {
	v := p.view
	deadline := p.began.Add(wait)
	switch {
	case p.state == answered:
		return time.Time{}
	case p.isList && v.visible > 0:
		return earlier(deadline, v.gatheredAt(p.began, deadline))
	case p.isList:
		return deadline
	case v.visible > 0, p.alias != nil && p.alias.visible > 0:
		return time.Time{}
	case len(v.inputs) == 0 || v.scope.hidesHost(v.key.Question):
		return deadline // a hidden host takes as long as an absent one
	case v.awaitsOpening():
		return deadline
	case v.inputs[0].denied, isAddressType(v.key.Type) && v.inputs[0].records > 0:
		return time.Time{}
	case p.host != nil && p.host.heardAny() && !v.asked().IsZero():
		// The host is there and has had its chance to give this type too.
		return earlier(deadline, later(v.asked(), p.host.lastHeard()).Add(gather))
	}
	return deadline
}

// gatheredAt returns when every responder, and every record that one of them
// waits for, has had its time.
func (v *view) gatheredAt(began, deadline time.Time) (at time.Time) {
	if v.scope.merge != nil {
		for _, member := range v.held() {
			if member.asked().IsZero() { // a dead source delays nobody
				at = later(at, began.Add(gather))
			} else {
				at = later(at, member.gatheredAt(began, deadline))
			}
		}
		return at
	}
	for _, in := range v.inputs {
		asked := in.asked()
		switch {
		case in.awaitsFirstQuery():
			return deadline
		case asked.IsZero(): // the cache has the whole answer
		case in.hearsSecondQuery():
			at = later(at, in.heard().Add(gather))
		default:
			at = later(at, later(asked.Add(gather), earlier(in.heard(), asked.Add(gather)).Add(burstGap)))
		}
	}
	for _, e := range v.entries.All() {
		if e.awaitsGate() {
			at = later(at, e.gate.gatheredAt(began, deadline))
		}
	}
	return at
}

// awaitsFirstQuery reports whether in needs a query that has yet to go out.
func (in *input) awaitsFirstQuery() bool {
	switch v := in.view; {
	case !in.asked().IsZero():
		return false
	case v.key.kind != answersView:
		return in.seeking && in.records == 0
	default: // the cache never has the whole of a list
		return in.records == 0 || v.key.Type == dns.TypePTR
	}
}

// hearsSecondQuery reports whether records came too late for the first query.
func (in *input) hearsSecondQuery() bool {
	asked := in.asked()
	return in.heard().After(asked.Add(gather)) && in.heard().Before(asked.Add(time.Second+2*gather))
}

func (v *view) asked() time.Time {
	if len(v.inputs) == 0 {
		return time.Time{}
	}
	return v.inputs[0].asked()
}

func (v *view) heardAny() bool {
	return slices.ContainsFunc(v.inputs, func(in *input) bool { return in.records > 0 })
}

func (v *view) lastHeard() (at time.Time) {
	for _, in := range v.inputs {
		at = later(at, in.heard())
	}
	return at
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
