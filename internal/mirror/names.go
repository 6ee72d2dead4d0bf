package mirror

import (
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A claim is the name that a service or a host has on the link.
type claim struct {
	source, domain wire.Name
	local          wire.Name // the root while it has none
	renames        int
	heldUntil      time.Time
	host           *host // set if this is a host's
	publish        func()
}

// name gives c a local name that no other copy has, unless it is held back.
func (m *Mirror) name(c *claim) bool {
	if _, held := m.held[c]; held {
		return false
	}
	for c.local.IsRoot() {
		candidate, ok := c.candidate()
		switch {
		case !ok:
			return false
		case m.owners[candidate.Fold()] != nil:
			c.renames++
		default:
			c.local, m.owners[candidate.Fold()] = candidate, c
		}
	}
	return true
}

// candidate returns the source's own name at first, and then one that says
// where it is from: "Printer (office)" on "printer-office".
func (c *claim) candidate() (wire.Name, bool) {
	name, ok := c.source.Rebase(c.domain, dnssd.Local)
	if !ok || c.renames == 0 {
		return name, ok
	}
	const maxLabel, maxOrigin = 63, 24
	origin, _ := c.domain.Cut()
	if origin = cut(origin, maxOrigin); c.renames > 1 {
		origin += " " + strconv.Itoa(c.renames)
	}
	suffix := " (" + origin + ")"
	if c.host != nil {
		suffix = "-" + strings.Join(strings.FieldsFunc(dnssd.Fold(origin), func(r rune) bool {
			return !unicode.IsLetter(r) && !unicode.IsDigit(r)
		}), "-")
	}
	label, parent := name.Cut()
	name, err := parent.Child(cut(label, maxLabel-len(suffix)) + suffix)
	return name, err == nil
}

// cut shortens text to at most n bytes, between characters.
func cut(text string, n int) string {
	if len(text) <= n {
		return text
	}
	return strings.ToValidUTF8(text[:n], "")
}

func (m *Mirror) withdraw(c *claim) {
	if !c.local.IsRoot() {
		m.responder.Withdraw(c.local)
		delete(m.owners, c.local.Fold())
		c.local = wire.Name{}
	}
}

func (m *Mirror) abandon(c *claim) {
	m.withdraw(c)
	delete(m.held, c)
}

// yield gives up a name that a device on the link has.
func (m *Mirror) yield(l loss) {
	c := m.owners[l.name.Fold()]
	if c == nil {
		return
	}
	m.withdraw(c)
	c.renames++
	if l.announced {
		// The device may be the source itself, which has moved here. Asking its
		// former link first avoids a renamed ghost.
		c.heldUntil, m.held[c] = time.Now().Add(m.config.ReconfirmWait+2*time.Second), struct{}{}
		for _, s := range m.services {
			if c == &s.claim || c == &s.host.claim {
				_ = m.source.Reconfirm(s.SRV, m.config.Client) // if refused, the ghost lasts until its TTL
			}
		}
	}
	c.publish()
}

// resume publishes what has been held back long enough, and returns the time
// until it should be called again.
func (m *Mirror) resume() time.Duration {
	next := time.Hour
	for c := range m.held {
		if left := time.Until(c.heldUntil); left > 0 {
			next = min(next, left)
		} else {
			delete(m.held, c)
			c.publish()
		}
	}
	return next
}
