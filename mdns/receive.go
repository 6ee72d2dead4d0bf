package mdns

import (
	"hash/maphash"
	"net/netip"
	"slices"
	"time"
	"unique"

	"github.com/sdproxy/sdproxy/wire"
)

func (l *Link) receive(socket Socket) error {
	buf := make([]byte, maxPacketLen)
	for {
		packet, err := socket.Receive(buf)
		if err != nil {
			return err
		}
		m, err := parse(packet.Data)
		if responder := l.accept(packet, familyOf(socket), m, err); responder != nil {
			responder.handle(m, packet, socket)
		}
	}
}

// accept applies a packet to the cache. It returns the responder, if there is
// one and it should see the packet too.
func (l *Link) accept(packet Packet, f family, m *message, parseErr error) *Responder {
	l.mu.Lock()
	defer l.rescheduleAndUnlock()
	now := l.now()
	if parseErr == nil && !m.isResponse() && !mustIgnore(m, packet) {
		l.cues.noteQuery(m, packet.From.Addr(), now) // our own probes too
	}
	if l.echoes.take(packet.Data, f, now) {
		return nil
	}
	l.stats.Received++
	if parseErr != nil || mustIgnore(m, packet) || l.isUnaskedUnicast(m, packet, now) {
		l.stats.Ignored++
		return nil
	}
	l.stats.BadRecords += uint64(m.badRecords)
	from := senderOf(packet)
	l.dropReflections(m, from)
	switch {
	case m.mirrored && m.isResponse() && !l.isReflector(from):
		l.proxies.note(from.Value(), now, proxyMemory)
	case m.mirrored:
	case m.isResponse():
		renamed := l.renameOutsiders(m, now)
		announced := l.cues.noteResponse(m, packet.From.Addr(), now)
		l.learn(l.withoutRepeats(slices.Concat(m.answers, m.authorities, m.additionals)), receipt{from, f, packet.Unicast, announced}, now)
		l.forgetUncached(renamed)
	case packet.From.Port() == port && !packet.Unicast:
		l.overhear(m, now)
	}
	return l.responder
}

func senderOf(packet Packet) sender { return unique.Make(packet.From.Addr().WithZone("")) }

func mustIgnore(m *message, packet Packet) bool {
	switch {
	case m.Opcode() != 0 || m.Rcode() != 0: // §18.3, §18.11
		return true
	case m.isResponse(): // §6, §11
		return packet.From.Port() != port || packet.Unicast && !packet.OnLink
	default: // §5.5
		return packet.Unicast && !packet.OnLink
	}
}

// multicast is the destination that stands for the group.
var multicast netip.AddrPort

func (l *Link) send(socket Socket, data []byte, to netip.AddrPort) {
	l.mu.Lock()
	if to == multicast {
		l.echoes.expect(data, familyOf(socket), l.now())
	}
	if header, _ := wire.ReadHeader(data); header.Flags&wire.FlagResponse != 0 {
		l.stats.ResponsesSent++
	} else {
		l.stats.QueriesSent++
	}
	l.mu.Unlock()
	if socket.Send(data, to) != nil {
		l.mu.Lock()
		l.stats.SendErrors++
		l.mu.Unlock()
	}
}

// echoes recognises our own packets. They come back because multicast loop is
// on, which a responder on the same host needs in order to hear us.
type echoes struct {
	seed    maphash.Seed
	pending []echo
}

type echo struct {
	hash   uint64
	family family
	sent   instant
}

const echoWait = time.Second

func (e *echoes) expect(data []byte, f family, now instant) {
	if e.seed == (maphash.Seed{}) {
		e.seed = maphash.MakeSeed()
	}
	e.forget(now)
	e.pending = append(e.pending, echo{maphash.Bytes(e.seed, data), f, now})
}

func (e *echoes) take(data []byte, f family, now instant) bool {
	e.forget(now)
	if len(e.pending) == 0 {
		return false
	}
	hash := maphash.Bytes(e.seed, data)
	i := slices.IndexFunc(e.pending, func(p echo) bool { return p.hash == hash && p.family == f })
	if i >= 0 {
		e.pending = slices.Delete(e.pending, i, i+1)
	}
	return i >= 0
}

func (e *echoes) forget(now instant) {
	for len(e.pending) > 0 && now-e.pending[0].sent > echoWait {
		e.pending = e.pending[1:]
	}
}
