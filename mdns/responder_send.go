package mdns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

// Wi-Fi sends multicast at its lowest rate, often 2 Mbit/s. Staying below that
// leaves no queue in the access point for other packets to wait in.
const (
	bytesPerSecond = 150_000
	burstTime      = 150 * time.Millisecond
	frameOverhead  = 62 // Ethernet, IPv6 and UDP
	// maxBatches bounds what one-shot queries can queue.
	maxBatches = 20_000
)

// A batch is what one device has to say to one destination. It takes one
// packet, unless the device has many services.
type batch struct {
	family  family
	to      netip.AddrPort
	offers  []*offer // as sortForPacket leaves them
	oneShot *oneShot // the query, if the destination is a one-shot asker
	began   instant  // when its first packet was made
}

// A sendQueue holds the batches that are due, while the link is busy.
type sendQueue struct {
	// urgent has answers about single names, which must not wait for long lists.
	urgent, bulk []*batch
	busyUntil    instant
}

func (q *sendQueue) isEmpty() bool { return len(q.urgent)+len(q.bulk) == 0 }

func (q *sendQueue) charge(packet []byte, now instant) {
	q.busyUntil = max(q.busyUntil, now-burstTime) + time.Duration(len(packet)+frameOverhead)*time.Second/bytesPerSecond
}

// An outgoing packet is ready for its socket.
type outgoing struct {
	socket Socket
	data   []byte
	to     netip.AddrPort
}

func (r *Responder) wakeAt(at instant) {
	at = max(at, r.link.now()) // or a tick in progress would get a rival
	if at < r.timerAt && !r.closed {
		r.timerAt = at
		r.timer.Reset(at - r.link.now())
	}
}

// tick does all that is due, one packet at a time, and sets the timer.
func (r *Responder) tick() {
	for {
		r.link.mu.Lock()
		if r.closed {
			r.link.mu.Unlock()
			return
		}
		won := r.establishDue(r.link.now())
		r.answerOneShots()
		r.enqueueDue(r.link.now())
		r.link.mu.Unlock()

		if r.options.Won != nil {
			for _, name := range won {
				r.options.Won(name)
			}
		}
		if r.sendNext() > r.link.now() {
			break
		}
	}
	r.link.mu.Lock()
	defer r.link.mu.Unlock()
	r.timerAt = never
	r.wakeAt(r.nextEvent())
}

func (r *Responder) nextEvent() instant {
	return min(r.timetable.next(), r.nextSend(), r.nextOneShotAnswer())
}

// nextSend returns when a packet can next go out.
func (r *Responder) nextSend() instant {
	switch {
	case !r.queue.isEmpty():
		return r.queue.busyUntil
	case len(r.link.sockets) == 0:
		return never // restart follows when there are some
	}
	return max(r.probing.next(), r.queue.busyUntil)
}

// sendNext sends a packet if one is due and the pace allows it, and returns
// when there can be another.
func (r *Responder) sendNext() instant {
	r.sending.Lock()
	defer r.sending.Unlock()
	r.link.mu.Lock()
	now := r.link.now()
	packets := r.nextPackets(now)
	for _, p := range packets {
		r.queue.charge(p.data, now)
	}
	next := r.nextSend()
	r.link.mu.Unlock()

	for _, p := range packets {
		r.link.send(p.socket, p.data, p.to)
	}
	return next
}

func (r *Responder) nextPackets(now instant) []outgoing {
	switch q := &r.queue; {
	case q.busyUntil > now:
		return nil
	case len(q.urgent) > 0:
		return r.continueBatch(&q.urgent, now)
	case r.isProbeDue(now):
		return r.nextProbe(now)
	case len(q.bulk) > 0:
		return r.continueBatch(&q.bulk, now)
	}
	return nil
}

// continueBatch makes the next packet of the first batch in a queue.
func (r *Responder) continueBatch(queue *[]*batch, now instant) (packets []outgoing) {
	b := (*queue)[0]
	if b.began == 0 {
		b.began = now
	}
	i := slices.IndexFunc(r.link.sockets, func(s Socket) bool { return familyOf(s) == b.family })
	var data []byte
	switch {
	case i < 0: // the family has gone
		for len(b.offers) > 0 {
			r.takeAnswers(b, maxPacketLen, now)
		}
	case b.oneShot != nil:
		data = r.oneShotPacket(b, r.link.sockets[i].Room())
	default:
		data = r.responsePacket(b, r.link.sockets[i].Room(), now)
	}
	if len(b.offers) == 0 {
		(*queue)[0] = nil
		*queue = (*queue)[1:]
	}
	if len(*queue) == 0 {
		*queue = nil
	}
	if data == nil {
		return nil
	}
	return []outgoing{{r.link.sockets[i], data, b.to}}
}

// enqueueDue sorts the deliveries that are due into a batch for each device.
// Simple clients take all that is in one packet to be about one device.
func (r *Responder) enqueueDue(by instant) {
	type destination struct {
		family family
		to     netip.AddrPort
	}
	type batchKey struct {
		destination
		device wire.Name
	}
	var due []*plan
	for r.timetable.next() <= by {
		due = append(due, r.timetable[0])
		r.timetable.cancel(r.timetable[0])
	}
	if len(due) == 0 {
		return
	}
	if len(r.timetable) == 0 {
		r.timetable = nil // a burst leaves no room behind
	}
	var batches []*batch
	byKey, urgent := map[batchKey]*batch{}, map[*batch]bool{}
	// What belongs to no device rides in the destination's first packet.
	for _, hasDevice := range []bool{true, false} {
		for _, p := range due {
			key := batchKey{destination{p.family, p.to()}, r.deviceOf(p.offer)}
			if key.device.IsRoot() == hasDevice {
				continue
			}
			b := byKey[key]
			if b == nil {
				b = &batch{family: p.family, to: p.to()}
				byKey[key], batches = b, append(batches, b)
			}
			if first := (batchKey{destination: key.destination}); byKey[first] == nil {
				byKey[first] = b
			}
			b.offers = append(b.offers, p.offer)
			urgent[b] = urgent[b] || p.offer.flush && p.asked
		}
	}
	for _, b := range batches {
		r.sortForPacket(b.offers)
		if urgent[b] {
			r.queue.urgent = append(r.queue.urgent, b)
		} else {
			r.queue.bulk = append(r.queue.bulk, b)
		}
	}
}

// subjectOf returns the folded name of the service or host that o is about. It
// is the root for a goodbye and for a record that many have in common.
func (r *Responder) subjectOf(o *offer) wire.Name {
	subject := o.owner
	if !o.flush {
		subject = o.target
	}
	if o.groups == 0 || r.names.claim(subject) == nil {
		return wire.Name{}
	}
	return subject
}

// deviceOf returns the host of o's subject.
func (r *Responder) deviceOf(o *offer) wire.Name {
	subject := r.subjectOf(o)
	for _, srv := range r.matching(subject, dns.TypeSRV) {
		return srv.target
	}
	return subject
}
