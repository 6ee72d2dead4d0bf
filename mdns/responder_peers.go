package mdns

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// Two proxies may publish the same copies on one link. A goodbye from one would
// empty browsers' lists before the other could speak up (§6.6). So a proxy that
// has heard a peer gives notice first, and spares what the peer says that it keeps.
//
// Both messages are marked queries without questions, which other hosts ignore.
// Their additional section has shared records as they are, and an empty TXT for
// each unique name. The TTL says which message it is.
const (
	leavingTTL = 1
	keptTTL    = 2

	peerWait = 400 * time.Millisecond
	// noticeLimit is when a goodbye goes even if its notice has not.
	noticeLimit = 5 * time.Second
)

type peers struct {
	heard   bool
	leaving []*offer      // whose notice is yet to go
	kept    []wire.Record // our replies, likewise
}

func (p *peers) haveNews() bool { return len(p.leaving)+len(p.kept) > 0 }

// peerMayKeep is false for a record that has gone from a name which stays. That
// is the device's doing, so a peer drops it too.
func (r *Responder) peerMayKeep(o *offer) bool {
	return r.peers.heard && (!o.flush || r.names.claim(o.owner()) == nil)
}

func (r *Responder) giveNotice(o *offer) {
	r.peers.leaving = append(r.peers.leaving, o)
	r.announce(noticeLimit, o)
	r.wakeAt(r.nextSend())
}

// nextNotice returns a packet of replies and notices.
func (r *Responder) nextNotice() []outgoing {
	p, d := &r.peers, newDraft(0, r.link.packetRoom()-mirrorMark.Len())
	written := map[wire.Record]bool{}
	write := func(rr wire.Record) bool {
		written[rr] = written[rr] || d.record(record{Record: rr}, &d.header.Additionals)
		return written[rr] || d.isEmpty() // one that can never fit is skipped
	}
	for len(p.kept) > 0 && write(p.kept[0]) {
		p.kept = p.kept[1:]
	}
	for len(p.leaving) > 0 && write(noticeOf(p.leaving[0])) {
		if o := p.leaving[0]; o.groups == 0 && o.planned != nil {
			r.announce(peerWait, o)
		}
		p.leaving = p.leaving[1:]
	}
	if !p.haveNews() {
		p.kept, p.leaving = nil, nil
	}
	return r.toAll(r.finish(d))
}

func noticeOf(o *offer) wire.Record {
	if o.flush {
		return wire.NewTXT(o.owner(), leavingTTL)
	}
	return wire.Record{Name: o.Name, Type: o.Type, TTL: leavingTTL, Data: o.Data}
}

// hearPeer handles any packet of another proxy's.
func (r *Responder) hearPeer(m *message) {
	r.peers.heard = true
	if m.isResponse() || len(m.questions) > 0 {
		return
	}
	for _, rr := range m.additionals {
		switch {
		case rr.TTL == keptTTL:
			for _, o := range r.offersNamedBy(rr.Record) {
				if o.groups == 0 {
					r.forget(o)
				}
			}
		case rr.TTL == leavingTTL && r.keeps(rr.Record) && len(r.peers.kept) < r.link.limits.Records:
			rr.TTL = keptTTL
			r.peers.kept = append(r.peers.kept, rr.Record)
			r.wakeAt(r.nextSend())
		}
	}
}

func (r *Responder) keeps(notice wire.Record) bool {
	return !r.closed && slices.ContainsFunc(r.offersNamedBy(notice), func(o *offer) bool { return o.groups > 0 })
}

func (r *Responder) offersNamedBy(notice wire.Record) []*offer {
	if notice.Type == dns.TypeTXT {
		return slices.Clone(r.names.get(notice.Name.Fold()).offers)
	}
	if o := r.offerOf(notice); o != nil {
		return []*offer{o}
	}
	return nil
}
