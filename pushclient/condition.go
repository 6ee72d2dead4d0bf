package pushclient

import "errors"

// A condition is a state with the kind of reason for it. A handler hears of each
// new one, and not of each attempt that fails.
type condition struct {
	state     int8 // a State, kept small as a hub has many subscriptions
	untrusted bool
	rcode     uint16 // of a refusal; zero for a restart, as for any other outage
}

var neverReported = condition{state: -1}

func (e Event) condition() condition {
	c := condition{state: int8(e.State), untrusted: isUntrusted(e.Err)}
	if refused, ok := errors.AsType[*RefusedError](e.Err); ok {
		c.rcode = uint16(refused.Rcode)
	}
	return c
}

// isWorseThan orders all conditions: by state, and then so that an outage hides
// no reason which needs a person.
func (c condition) isWorseThan(other condition) bool {
	switch {
	case c.state != other.state:
		return State(c.state) == Offline || State(other.state) == Live
	case c.untrusted != other.untrusted:
		return c.untrusted
	}
	return c.rcode > other.rcode
}
