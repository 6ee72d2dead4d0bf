package mdns

import (
	"net/netip"
	"time"
	"unique"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// This file keeps the cache within its limits, so that no device locks another out.

// A sender is the source address of a response.
type sender = unique.Handle[netip.Addr]

// A usage is what one sender has in the cache.
type usage struct{ records, bytes int }

// victimSamples is how many records are considered for making room.
const victimSamples = 32

func (l *Link) account(e *cached, sign int) {
	l.stats.Records += sign
	l.stats.Bytes += sign * e.Len()
	e.set.node.records += int32(sign)
	e.set.node.bytes += int32(sign * e.Len())
	used := l.senders[e.sender]
	l.senders[e.sender] = usage{used.records + sign, used.bytes + sign*e.Len()}
	if used.records+sign == 0 {
		delete(l.senders, e.sender)
	}
}

// makeRoom reports whether r fits the limits, after displacing what deserves
// its place less.
func (l *Link) makeRoom(r wire.Record, from sender) bool {
	if !l.makeRoomInName(r, from) {
		l.stats.OverNameLimit++
		return false
	}
	isWanted := l.nodes[r.Name.Fold()].wants(r.Type)
	for try := 0; l.stats.Records >= l.limits.Records || l.stats.Bytes+r.Len() > l.limits.Bytes; try++ {
		if try == victimSamples || len(l.ageing) == 0 {
			l.stats.OverLinkLimit++
			return false
		}
		victim := l.ageing[l.random.IntN(len(l.ageing))]
		if isWanted && !victim.wanted() || l.crowdsOut(victim.sender, from) {
			l.remove(victim)
		}
	}
	return true
}

// makeRoomInName can do so only in a list, which devices share.
func (l *Link) makeRoomInName(r wire.Record, from sender) bool {
	for try := 0; ; try++ {
		n := l.nodes[r.Name.Fold()]
		switch {
		case n == nil || int(n.records) < l.limits.NameRecords && int(n.bytes)+r.Len() <= l.limits.NameBytes:
			return true
		case try == victimSamples || !n.has(dns.TypePTR):
			return false
		}
		list := &n.set(dns.TypePTR).members
		victim := list.at(l.random.IntN(list.len()))
		if l.isDangling(victim) || l.crowdsOut(victim.sender, from) {
			l.remove(victim)
		}
	}
}

// isDangling reports whether a PTR has long had no service behind it.
func (l *Link) isDangling(ptr *cached) bool {
	const longAgo = 10 * time.Second
	target, _ := ptr.Target()
	return l.now()-ptr.received > longAgo && !l.nodes[target.Fold()].has(dns.TypeSRV)
}

// crowdsOut reports whether one sender has far more of the cache than another.
// The margin keeps two large ones from displacing each other for ever.
func (l *Link) crowdsOut(holder, newcomer sender) bool {
	const ordinaryRecords = 64
	share := func(u usage) float64 {
		return max(float64(u.records)/float64(l.limits.Records), float64(u.bytes)/float64(l.limits.Bytes))
	}
	held := l.senders[holder]
	isLarge := held.records > ordinaryRecords || held.bytes > l.limits.Bytes/8
	return isLarge && share(held) > 2*share(l.senders[newcomer])
}
