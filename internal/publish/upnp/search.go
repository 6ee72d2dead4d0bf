package upnp

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// searchTime is the least MX. Several clients wait no longer, whatever theirs says.
	searchTime = time.Second
	// All askers together get 500 replies a second. A burst fits a client's socket buffer.
	replyGap    = 2 * time.Millisecond
	replyBurst  = 64
	maxSearches = 256
)

// A search is open until its deadline.
type search struct {
	asker    netip.AddrPort
	target   string
	deadline time.Time
	// edition is that of the devices from which owed was made, or 0 before its first turn.
	edition int
	owed    []*advert
	told    map[advertKey]bool
}

// keyFor is the same for two versions of a type that would give the same reply.
func (s *search) keyFor(a *advert) advertKey {
	if strings.EqualFold(s.target, ssdp.All) {
		return keyOf(a.Advert)
	}
	return advertKey{usn: a.uuid()}
}

// Hear takes a datagram from the link. It does not keep data.
func (p *Publisher) Hear(data []byte, from netip.AddrPort) {
	m, err := ssdp.Parse(data)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err != nil:
		p.stats.Ignored++
	case m.Kind != ssdp.Search || m.IsFromProxy(from):
	case !p.config.isOnLink(from.Addr()):
		p.stats.Ignored++
	default:
		p.stats.Searches++
		p.enqueue(&search{asker: from, target: m.Type(), deadline: time.Now().Add(searchTime), told: map[advertKey]bool{}})
		p.signal()
	}
}

func (p *Publisher) enqueue(s *search) {
	p.searches.Push(fair.Party{Network: p.config.Interface, Addr: s.asker.Addr()}, s)
	if p.searches.Len() > maxSearches {
		p.searches.Shed()
		p.stats.Throttled++
	}
}

// reopenSearches has the open searches matched against the devices again.
func (p *Publisher) reopenSearches() {
	p.edition++
	p.closeSearches(time.Now())
	for _, s := range p.answered {
		p.enqueue(s)
	}
	p.answered = nil
}

func (p *Publisher) closeSearches(now time.Time) {
	p.answered = slices.DeleteFunc(p.answered, func(s *search) bool { return now.After(s.deadline) })
}

// answer gives the askers a reply each in turn, and returns the time until it may give more.
func (p *Publisher) answer(now time.Time) time.Duration {
	p.closeSearches(now)
	for p.searches.Len() > 0 {
		if wait := p.replyPace.wait(now); wait > 0 {
			return wait
		}
		turn := p.searches.Turn()
		s := turn.Value
		if now.After(s.deadline) {
			p.searches.Remove(turn)
			p.stats.Throttled++
			continue
		}
		p.replyPace.spend(now) // even without a reply, to bound the work
		p.takeTurn(s)
		if len(s.owed) == 0 {
			p.searches.Remove(turn)
			p.answered = append(p.answered, s)
		}
	}
	return idle
}

func (p *Publisher) takeTurn(s *search) {
	if s.edition == 0 {
		defer p.demand(s) // the first reply need not wait for it
	}
	if s.edition != p.edition {
		s.edition, s.owed = p.edition, p.owedTo(s)
	}
	if len(s.owed) > 0 {
		a := s.owed[0]
		s.owed, s.told[s.keyFor(a)] = s.owed[1:], true
		p.send(a.Response(s.target), a.addr, s.asker, &p.stats.Responses)
	}
}

// owedTo has one advert of each device before the second of any, in case time runs out.
func (p *Publisher) owedTo(s *search) []*advert {
	var rounds [][]*advert
	listed := map[advertKey]bool{}
	for _, d := range p.devices {
		round := 0
		for _, a := range d.adverts {
			key := s.keyFor(a)
			if !a.Answers(s.target) || s.told[key] || listed[key] {
				continue
			}
			if round == len(rounds) {
				rounds = append(rounds, nil)
			}
			rounds[round], listed[key] = append(rounds[round], a), true
			round++
		}
	}
	return slices.Concat(rounds...)
}

// demand tells the source what is wanted, and which devices are about to be used,
// so that it checks those that have long been silent.
func (p *Publisher) demand(s *search) {
	if ssdp.IsGateway(s.target) {
		return
	}
	client, set := p.config.client(), ssdp.SetOf(s.target)
	answering := map[string]bool{} // the sets of the devices that answer
	for _, d := range p.devices {
		if slices.ContainsFunc(d.adverts, func(a *advert) bool { return a.Answers(s.target) }) {
			answering[typeOf(d.service)] = true
			p.source.Demand(wire.Question{Name: d.service, Type: dns.TypeSRV}, client, s.asker.Addr())
		}
	}
	for _, list := range p.config.Lists {
		// A source searches sooner for an empty list, which a client with answers does not need.
		isWanted := len(answering) == 0 && (set == "" || set == typeOf(list))
		if isWanted || answering[typeOf(list)] {
			p.source.Demand(wire.Question{Name: list, Type: dns.TypePTR}, client, s.asker.Addr())
		}
	}
}

func typeOf(name wire.Name) string {
	_, serviceType, _ := catalog.Service{Name: name}.Parts()
	return serviceType
}
