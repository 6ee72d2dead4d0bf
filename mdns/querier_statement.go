package mdns

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A Statement is a device's latest word on its SRV, TXT, A or AAAA records.
// There is one when it announces them, replaces some, revives one that was in its
// last second, or gives several SRVs or TXTs together. Watches share it and must not alter it.
type Statement struct {
	// Records are those that it stands by, the most recently heard last. Any
	// other cached answers are about to go (§10.2), or are former values.
	Records []wire.Record
	// Announced is set if nobody had asked for them (§8.3).
	Announced bool
}

// A hearing is what one response says about one set.
type hearing struct {
	members []*cached
	revived bool
}

// hearings are the sets of a response whose watches want statements.
type hearings map[*rrset]hearing

func describesOneDevice(rrtype uint16) bool {
	return rrtype == dns.TypeSRV || rrtype == dns.TypeTXT || isAddress(rrtype)
}

// note must see e before it is renewed.
func (h hearings) note(e *cached) {
	if !describesOneDevice(e.Type) || !slices.ContainsFunc(e.set.watches, func(w *Watch) bool { return w.statements }) {
		return
	}
	if heard := h[e.set]; !slices.Contains(heard.members, e) {
		h[e.set] = hearing{append(heard.members, e), heard.revived || e.leaving()}
	}
}

func (h hearings) publish(announced bool) {
	for set, heard := range h {
		replaces := heard.members[0].unique && set.members.len() > len(heard.members)
		if !announced && !replaces && !heard.revived && !heard.unites(set) {
			continue
		}
		records := heard.upheld(set)
		for _, w := range set.watches {
			if w.statements {
				w.state(Statement{Records: records, Announced: announced})
			}
		}
	}
}

// unites reports whether h has all of several SRVs or TXTs, which may have come
// apart before.
func (h hearing) unites(set *rrset) bool {
	return !isAddress(set.rrtype) && len(h.members) > 1 && len(h.members) == set.members.len()
}

// upheld returns the records of set that are not withdrawn, the response's last.
// An SRV or a TXT must also be from the same response, which may take several
// packets. One that a flush has spared (§10.2) is otherwise a former value.
func (h hearing) upheld(set *rrset) (records []wire.Record) {
	var earlier []*cached
	for e := range set.members.all() {
		isFormer := !isAddress(e.Type) && h.members[0].received-e.received > responseSpan
		if e.cause < reconfirm.HalfWithdrawn && !isFormer && !slices.Contains(h.members, e) {
			earlier = append(earlier, e)
		}
	}
	slices.SortFunc(earlier, func(a, b *cached) int { return cmp.Compare(a.received, b.received) })
	for _, e := range append(earlier, h.members...) {
		records = append(records, e.Record)
	}
	return records
}

const (
	// answerWait covers a responder that holds an answer back for a second (§6).
	answerWait = 1250 * time.Millisecond
	// continuationWait is the longest gap between the packets of one response.
	continuationWait = 50 * time.Millisecond
	// responseSpan is the longest that all of them take.
	responseSpan = 2 * continuationWait
	// probeWait covers three probes and the first announcement (§8.1).
	probeWait = 1250 * time.Millisecond
	maxCues   = 4096
)

// A cue explains the responses that follow it. With only a name it is a
// question, with only a sender a response that may go on, and with both a probe.
type cue struct {
	name   wire.Name // folded
	sender netip.Addr
	// unicast is set if the cue admits unicast responses.
	unicast bool
}

// cues tell announcements from answers, which look alike on the wire.
type cues struct {
	until     map[cue]instant
	sweptAt   instant
	fullUntil instant // a question that did not fit may be answered until then
}

func (c *cues) add(key cue, wait time.Duration, now instant) {
	if now-c.sweptAt > answerWait {
		live := map[cue]instant{}
		for key, until := range c.until {
			if until > now {
				live[key] = until
			}
		}
		c.until, c.sweptAt = live, now
	}
	if len(c.until) < maxCues {
		c.until[key] = now + wait
	} else {
		c.fullUntil = now + answerWait
	}
}

func (c *cues) noteQuestion(name wire.Name, now instant) {
	c.add(cue{name: name.Fold()}, answerWait, now)
}

func (c *cues) noteQuery(m *message, sender netip.Addr, now instant) {
	for _, q := range m.questions {
		c.noteQuestion(q.Name, now)
	}
	for _, r := range m.authorities {
		c.add(cue{name: r.Name.Fold(), sender: sender}, probeWait, now)
	}
}

// noteResponse reports whether m is an announcement. One answer that was asked
// for explains them all, since many responders put additional records there.
func (c *cues) noteResponse(m *message, sender netip.Addr, now instant) (announced bool) {
	asked := now < c.fullUntil || now < c.until[cue{sender: sender}]
	for _, r := range m.answers {
		name := r.Name.Fold()
		if now < c.until[cue{name: name, sender: sender}] {
			return true
		}
		asked = asked || now < c.until[cue{name: name}]
	}
	if asked {
		c.add(cue{sender: sender}, continuationWait, now)
	}
	return !asked && len(m.answers) > 0
}
