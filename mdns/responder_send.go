package mdns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
)

// Wi-Fi sends multicast at its lowest rate, often 2 Mbit/s. Staying below that
// leaves no queue in the access point for other packets to wait in.
const (
	bytesPerSecond = 150_000
	burstTime      = 150 * time.Millisecond
	frameOverhead  = 62 // Ethernet, IPv6 and UDP
)

// A traffic is a kind of packet. The kinds take turns, so none can crowd out another.
type traffic uint8

const (
	nameAnswers    traffic = iota // about single names; askers take turns
	listAnswers                   // lists take turns, and then their devices
	oneShotAnswers                // askers take turns
	unasked                       // announcements and goodbyes; devices take turns
	probes                        // likewise
	notices                       // to peers
	traffics
)

// A sendQueue holds what is due, while the link is busy.
type sendQueue struct {
	batches   [probes]fair.Queue[*batch]
	probes    fair.Queue[*claim]
	turn      traffic
	busyUntil instant
}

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
		won := r.advanceProbing(r.link.now())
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
	return min(r.timetable.next(), r.nextSend(), r.oneShots.next(), r.probing.next())
}

// nextSend returns when a packet can next go out.
func (r *Responder) nextSend() instant {
	if _, ok := r.nextTraffic(); ok {
		return r.queue.busyUntil
	}
	return never
}

// nextTraffic returns the first kind, from the one whose turn it is, that has
// something to send.
func (r *Responder) nextTraffic() (kind traffic, ok bool) {
	q, isUp := &r.queue, len(r.link.sockets) > 0
	for i := range traffics {
		kind = (q.turn + i) % traffics
		switch kind {
		case probes:
			ok = isUp && q.probes.Len() > 0
		case notices:
			ok = isUp && r.peers.haveNews()
		default:
			ok = q.batches[kind].Len() > 0
		}
		if ok {
			break
		}
	}
	return kind, ok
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
	q := &r.queue
	kind, ok := r.nextTraffic()
	if !ok || q.busyUntil > now {
		return nil
	}
	q.turn = kind + 1
	switch kind {
	case probes:
		return r.nextProbe(now)
	case notices:
		return r.nextNotice()
	}
	return r.continueBatch(&q.batches[kind], now)
}

func (r *Responder) toAll(data []byte) (packets []outgoing) {
	for _, socket := range r.link.sockets {
		packets = append(packets, outgoing{socket, data, multicast})
	}
	return packets
}

// continueBatch makes the next packet of the batch whose turn it is.
func (r *Responder) continueBatch(queue *fair.Queue[*batch], now instant) []outgoing {
	ticket := queue.Turn()
	b := ticket.Value
	if b.began == 0 {
		b.began = now
	}
	i := slices.IndexFunc(r.link.sockets, func(s Socket) bool { return familyOf(s) == b.family })
	var data []byte
	switch {
	case i < 0: // the family has gone
		for _, o := range b.offers {
			if o.groups == 0 && len(r.link.sockets) == 0 && b.to == multicast {
				r.unsaid = append(r.unsaid, o.Record)
				r.forget(o)
			}
		}
		b.begun = nil
		for len(b.offers) > 0 {
			r.takeAnswers(b, maxPacketLen, now)
		}
	case b.oneShot != nil:
		data = r.oneShotPacket(b, r.link.sockets[i].Room())
	default:
		data = r.responsePacket(b, r.link.sockets[i].Room(), now)
	}
	if len(b.offers)+len(b.begun) == 0 {
		queue.Remove(ticket)
	} else if b.oneShot != nil { // an asker's queries take turns too, as each has little patience
		queue.Push(ticket.Party(), b)
		queue.Remove(ticket)
	}
	if data == nil {
		return nil
	}
	return []outgoing{{r.link.sockets[i], data, b.to}}
}
