package doctor

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// mirrorMark is the owner of the record that ends each packet of a mirror.
var mirrorMark = wire.MustName("_sdproxy-mirror.local")

// A probe speaks mDNS on one interface. It has sockets in place of an
// [mdns.Link], which would hide our own packets and those of a mirror.
//
// The kernel loops a multicast packet back as though it had arrived on the
// interface that it left by, not on lo. So it meets the same firewall rules as a
// device's packet, and tests them on a link where nothing speaks.
type probe struct {
	iface   ifwatch.Interface
	sockets []mdns.Socket
	echo    []byte // a query that nobody answers, to be known when it comes back
	readers sync.WaitGroup

	mu      sync.Mutex
	heard   hearing
	records map[wire.Key]wire.Record
}

// A passage is how the packets of one address family fared.
type passage struct {
	name    string
	sendErr error
	echoed  bool // our own query came back
	others  bool // another host's packet came in
}

// A hearing is the evidence on one interface.
type hearing struct {
	err      error // the sockets could not be opened
	families []passage
	// senders reached the socket, and onWire the interface. onWire is empty
	// without the privilege to tell.
	senders, onWire map[netip.Addr]bool
	lacksSubnet     bool // so no route to the senders leads through the interface
	answers         answers
	// mirrors has the sender of each record that is a copy.
	mirrors map[wire.Key]netip.Addr
}

// maxHeard bounds what a noisy link can make us keep.
const maxHeard = 20_000

func openProbe(iface ifwatch.Interface) (*probe, error) {
	sockets, err := mdns.Listen(iface.Interface, iface.Addrs)
	if err != nil {
		return nil, err
	}
	p := &probe{
		iface: iface, sockets: sockets, records: map[wire.Key]wire.Record{},
		echo:  query(wire.Question{Name: wire.MustName("doctor-" + rand.Text() + ".invalid"), Type: dns.TypeTXT}, dns.ClassINET),
		heard: hearing{families: make([]passage, len(sockets)), senders: map[netip.Addr]bool{}, mirrors: map[wire.Key]netip.Addr{}},
	}
	for i, socket := range sockets {
		p.heard.families[i].name = "IPv4"
		if socket.IsIPv6() {
			p.heard.families[i].name = "IPv6"
		}
		p.readers.Go(func() { p.read(socket, &p.heard.families[i]) })
	}
	return p, nil
}

func (p *probe) close() {
	for _, socket := range p.sockets {
		_ = socket.Close()
	}
	p.readers.Wait()
}

// query has one question and no ID, which is all that some devices answer.
func query(q wire.Question, class uint16) []byte {
	b := wire.NewBuilder(wire.HeaderLen, dns.MinMsgSize, wire.CompressNone)
	b.Question(q, class)
	return append(wire.Header{Questions: 1}.Append(nil), b.Bytes()[wire.HeaderLen:]...)
}

// ask sends the echo and each question.
func (p *probe) ask(questions []wire.Question) {
	for i, socket := range p.sockets {
		err := socket.Send(p.echo, netip.AddrPort{})
		for _, q := range questions {
			_ = socket.Send(query(q, dns.ClassINET), netip.AddrPort{}) // it fares as the echo does
		}
		p.mu.Lock()
		p.heard.families[i].sendErr = err
		p.mu.Unlock()
	}
}

func (p *probe) read(socket mdns.Socket, family *passage) {
	buf := make([]byte, 9000) // RFC 6762 §17
	for {
		packet, err := socket.Receive(buf)
		if err != nil {
			return
		}
		from := packet.From.Addr().WithZone("").Unmap()
		p.mu.Lock()
		if bytes.Equal(packet.Data, p.echo) {
			family.echoed = true
		} else if !isOwn(p.iface, from) && len(p.heard.senders) < maxHeard {
			family.others, p.heard.senders[from] = true, true
		}
		p.keep(recordsIn(packet.Data), from)
		p.mu.Unlock()
	}
}

func isOwn(iface ifwatch.Interface, addr netip.Addr) bool {
	return slices.ContainsFunc(iface.Addrs, func(own netip.Prefix) bool { return own.Addr() == addr })
}

// lacksIPv4Subnet reports whether iface has at most 169.254 and /32 addresses.
func lacksIPv4Subnet(iface ifwatch.Interface) bool {
	return !slices.ContainsFunc(iface.Subnets(), func(p netip.Prefix) bool { return p.Addr().Is4() && !p.IsSingleIP() })
}

func (p *probe) keep(records []wire.Record, from netip.Addr) {
	isCopy := slices.ContainsFunc(records, func(r wire.Record) bool { return r.Name.Equal(mirrorMark) })
	for _, r := range records {
		if r.TTL == 0 {
			delete(p.records, r.Key())
		} else if len(p.records) < maxHeard && len(p.heard.mirrors) < maxHeard {
			p.records[r.Key()] = r
			if isCopy && !p.heard.mirrors[r.Key()].Is4() {
				p.heard.mirrors[r.Key()] = from
			}
		}
	}
}

// recordsIn returns all that can be read of a response.
func recordsIn(msg []byte) (records []wire.Record) {
	header, err := wire.ReadHeader(msg)
	if err != nil || header.Flags&wire.FlagResponse == 0 {
		return nil
	}
	reader := wire.NewReader(msg, wire.HeaderLen)
	for range header.Questions {
		if _, err := reader.Question(); err != nil {
			return nil
		}
	}
	for range int(header.Answers) + int(header.Authorities) + int(header.Additionals) {
		r, err := reader.Record()
		if err == nil {
			records = append(records, r.Record)
		} else if !errors.Is(err, wire.ErrBadRecord) {
			break
		}
	}
	return records
}

// answers returns the records heard so far.
func (p *probe) answers() answers {
	p.mu.Lock()
	defer p.mu.Unlock()
	all := answers{}
	for _, r := range p.records {
		q := r.Question().Fold()
		all[q] = append(all[q], r)
	}
	return all
}

// listen asks in several rounds what next returns, given the answers so far.
func listen(ctx context.Context, iface ifwatch.Interface, rounds int, next func(round int, known answers) []wire.Question) hearing {
	p, err := openProbe(iface)
	if err != nil {
		return hearing{err: err}
	}
	stopTap := tap(iface, mdnsHeaders)
	for round := 0; round < rounds && ctx.Err() == nil; round++ {
		p.ask(next(round, p.answers()))
		pause(ctx, askEvery)
	}
	onWire := stopTap()
	pause(ctx, 300*time.Millisecond) // the socket is to get all that the tap did
	p.close()
	p.heard.onWire, p.heard.answers, p.heard.lacksSubnet = onWire, p.answers(), lacksIPv4Subnet(iface)
	return p.heard
}
