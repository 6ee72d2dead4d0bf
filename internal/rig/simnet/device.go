package simnet

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// Record reads a line of a zone file. It panics on an error.
func Record(text string) wire.Record {
	rr, err := dns.NewRR(text)
	if err != nil {
		panic(err)
	}
	r, err := wire.FromRR(rr)
	if err != nil {
		panic(err)
	}
	return r
}

// Records is [Record] for several.
func Records(texts ...string) (records []wire.Record) {
	for _, text := range texts {
		records = append(records, Record(text))
	}
	return records
}

// Service returns the records of a service: PTR, SRV, TXT, the type's PTR, and
// the host's addresses.
func Service(instance, serviceType, host string, addresses ...string) []wire.Record {
	name := instance + "." + serviceType + ".local."
	records := Records(
		fmt.Sprintf("%s.local. 4500 PTR %s", serviceType, name),
		fmt.Sprintf("%s 120 SRV 0 0 631 %s.local.", name, host),
		name+` 4500 TXT "rp=ipp/print"`,
		fmt.Sprintf("_services._dns-sd._udp.local. 4500 PTR %s.local.", serviceType),
	)
	for _, address := range addresses {
		records = append(records, wire.NewAddress(wire.MustName(host+".local"), 120, netip.MustParseAddr(address)))
	}
	return records
}

// Printer is [Service] for IPP.
func Printer(instance, host string, addresses ...string) []wire.Record {
	return Service(instance, "_ipp._tcp", host, addresses...)
}

// Quirks are the ways in which a device departs from RFC 6762.
type Quirks struct {
	NoAdditionals    bool
	NoAddressAnswers bool
	OnlyPTRAnswers   bool
	// Picky ignores a query with an ID, an OPT record, several questions, or a
	// name in another case.
	Picky bool
	// FlushesPTRs sets the cache-flush bit on shared records too.
	FlushesPTRs bool
	// NeverFlushes sets it on none.
	NeverFlushes bool
	// OnlyUnicast answers only the questions that ask for unicast, and only so.
	OnlyUnicast bool
	// Delay, for shared answers, is 60 ms if zero.
	Delay time.Duration
}

// A Device is a responder that shares no code with the one under test. It
// neither probes nor limits its rate.
type Device struct {
	socket mdns.Socket
	quirks Quirks

	mu        sync.Mutex
	records   []wire.Record
	byName    map[wire.Name][]wire.Record
	holds     map[wire.Record]bool
	truncated map[netip.AddrPort]*exchange // by querier
}

// An exchange is a query and what its querier says that it knows.
type exchange struct {
	answers []wire.Record
	known   map[wire.Key]bool
	due     time.Time
}

// truncatedWait is the pause after each truncated packet (RFC 6762 §7.2).
const truncatedWait = 450 * time.Millisecond

// Device attaches an IPv4 device until the test ends. It announces nothing.
func (n *Network) Device(quirks Quirks, records ...wire.Record) *Device {
	d := NewDevice(n.Socket(false), quirks, records...)
	n.tb.Cleanup(d.Unplug)
	return d
}

// NewDevice answers on any socket until it is unplugged.
func NewDevice(socket mdns.Socket, quirks Quirks, records ...wire.Record) *Device {
	d := &Device{socket: socket, quirks: quirks, truncated: map[netip.AddrPort]*exchange{}}
	d.Set(records...)
	go func() {
		for buf := make([]byte, 9000); ; {
			packet, err := socket.Receive(buf)
			if err != nil {
				return
			}
			if query := new(dns.Msg); len(packet.Data) > 2 && packet.Data[2]&0x80 == 0 && query.Unpack(packet.Data) == nil {
				d.answer(query, packet.From)
			}
		}
	}()
	return d
}

// Set replaces the records, and tells nobody.
func (d *Device) Set(records ...wire.Record) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.records, d.byName, d.holds = records, map[wire.Name][]wire.Record{}, map[wire.Record]bool{}
	for _, r := range records {
		if !d.holds[r] {
			d.holds[r] = true
			d.byName[r.Name.Fold()] = append(d.byName[r.Name.Fold()], r)
		}
	}
}

// Announce sends records unasked; with none, all of the device's.
func (d *Device) Announce(records ...wire.Record) { d.send(d.orAll(records), nil, netip.AddrPort{}) }

// Goodbye drops records and says so; with none, all of the device's.
func (d *Device) Goodbye(records ...wire.Record) {
	records = d.orAll(records)
	d.Set(slices.DeleteFunc(d.orAll(nil), func(r wire.Record) bool { return slices.Contains(records, r) })...)
	for i := range records {
		records[i].TTL = 0
	}
	d.send(records, nil, netip.AddrPort{})
}

// Unplug silences the device for good.
func (d *Device) Unplug() { _ = d.socket.Close() }

func (d *Device) orAll(records []wire.Record) []wire.Record {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(records) == 0 {
		records = d.records
	}
	return slices.Clone(records)
}

func (d *Device) answer(query *dns.Msg, querier netip.AddrPort) {
	if d.quirks.Picky && (query.Id != 0 || len(query.Extra) > 0 || len(query.Question) > 1) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	open := d.truncated[querier]
	x := &exchange{known: map[wire.Key]bool{}}
	if open != nil {
		x.known = open.known // other questions may come between the packets of a list
	}
	for _, rr := range query.Answer {
		if r, err := wire.FromRR(rr); err == nil {
			x.known[r.Key()] = true
		}
	}
	answers, delay := d.matching(query)
	switch {
	case query.Truncated && open != nil:
		open.answers, open.due = append(open.answers, answers...), time.Now().Add(truncatedWait)
	case query.Truncated:
		x.answers, x.due = answers, time.Now().Add(truncatedWait)
		d.truncated[querier] = x
		time.AfterFunc(truncatedWait, func() { d.respond(x, querier) })
	case len(answers) > 0:
		x.answers = answers
		time.AfterFunc(delay, func() { d.respond(x, querier) })
	}
}

// respond sends x's answers, or waits on if more of its query has come.
func (d *Device) respond(x *exchange, querier netip.AddrPort) {
	d.mu.Lock()
	if left := time.Until(x.due); left > 0 {
		time.AfterFunc(left, func() { d.respond(x, querier) })
		d.mu.Unlock()
		return
	}
	if d.truncated[querier] == x {
		delete(d.truncated, querier)
	}
	answers := slices.DeleteFunc(x.answers, func(r wire.Record) bool { return x.known[r.Key()] || !d.holds[r] })
	d.mu.Unlock()
	var to netip.AddrPort
	if d.quirks.OnlyUnicast {
		to = querier
	}
	d.send(answers, d.additionals, to)
}

func (d *Device) matching(query *dns.Msg) (answers []wire.Record, delay time.Duration) {
	for _, question := range query.Question {
		q := wire.Question{Name: wire.MustName(question.Name), Type: question.Qtype}
		for _, r := range d.byName[q.Name.Fold()] {
			_, isAddress := r.Addr()
			switch {
			case d.quirks.Picky && r.Name != q.Name, d.quirks.NoAddressAnswers && isAddress, d.quirks.OnlyPTRAnswers && r.Type != dns.TypePTR:
			case d.quirks.OnlyUnicast && question.Qclass&(1<<15) == 0:
			case q.Matches(r), r.Type == dns.TypeCNAME, r.Type == dns.TypeNSEC && !r.Lists(q.Type):
				answers = append(answers, r)
				if r.Type == dns.TypePTR {
					delay = cmp.Or(d.quirks.Delay, 60*time.Millisecond)
				}
			}
		}
	}
	return answers, delay
}

func (d *Device) additionals(answer wire.Record) (extra []wire.Record) {
	target, ok := answer.Target()
	if !ok || d.quirks.NoAdditionals || answer.Type == dns.TypeNSEC {
		return nil
	}
	d.mu.Lock()
	found := d.byName[target.Fold()]
	d.mu.Unlock()
	for _, r := range found {
		if r.Type != dns.TypePTR && r.Type != answer.Type {
			extra = append(append(extra, r), d.additionals(r)...)
		}
	}
	return extra
}

func (d *Device) send(answers []wire.Record, additionals func(wire.Record) []wire.Record, to netip.AddrPort) {
	msg := &dns.Msg{MsgHdr: dns.MsgHdr{Response: true, Authoritative: true}, Compress: true}
	for i, r := range answers {
		msg.Answer = append(msg.Answer, d.rr(r))
		if additionals != nil {
			for _, extra := range additionals(r) {
				msg.Extra = append(msg.Extra, d.rr(extra))
			}
		}
		if i == len(answers)-1 || msg.Len() > Room-400 {
			data, err := msg.Pack()
			if err != nil {
				panic(err)
			}
			_ = d.socket.Send(data, to) // it may be unplugged
			msg.Answer, msg.Extra = nil, nil
		}
	}
}

func (d *Device) rr(r wire.Record) dns.RR {
	rr, err := r.RR()
	if err != nil {
		panic(err)
	}
	isUnique := r.Type != dns.TypePTR || d.quirks.FlushesPTRs || !r.Name.Within(dnssd.Local)
	if r.TTL > 0 && isUnique && !d.quirks.NeverFlushes {
		rr.Header().Class |= 1 << 15
	}
	return rr
}
