package bridge_test

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A hastySource applies its next packet just before each Take, so the bridge is
// always one behind. It has one watch that keeps records of each type.
type hastySource struct {
	bridge.Source
	delay time.Duration // of each Take

	mu      sync.Mutex
	packets [][]wire.Change
	news    map[uint16][]wire.Change
	notify  map[uint16]func()
}

type hastyWatch struct {
	bridge.Watch
	source *hastySource
	rrtype uint16
}

func (s *hastySource) Watch(q wire.Question, hops uint8, options mdns.WatchOptions) bridge.Watch {
	s.mu.Lock()
	defer s.mu.Unlock()
	silent := s.Source.Watch(q, hops, mdns.WatchOptions{Effort: mdns.Overhear})
	if s.notify[q.Type] != nil {
		return silent
	}
	s.notify[q.Type] = options.Notify
	return hastyWatch{silent, s, q.Type}
}

func (s *hastySource) receive(packets ...[]wire.Change) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.packets = packets
	s.applyNext()
}

func (s *hastySource) applyNext() {
	if len(s.packets) == 0 {
		return
	}
	for _, c := range s.packets[0] {
		s.news[c.Type] = append(s.news[c.Type], c)
		if notify := s.notify[c.Type]; notify != nil {
			notify()
		}
	}
	s.packets = s.packets[1:]
}

func (w hastyWatch) Take() ([]wire.Change, mdns.Progress) {
	s := w.source
	time.Sleep(s.delay)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.applyNext()
	defer delete(s.news, w.rrtype)
	return s.news[w.rrtype], mdns.Progress{}
}

func TestAPacketThatChangesTwoInputsMakesOneUpdate(t *testing.T) {
	add := func(text string) wire.Change { return wire.Change{Record: simnet.Record(text)} }
	remove := func(text string) wire.Change { return wire.Change{Record: simnet.Record(text), Removed: true} }
	const v4, linkLocal, v6 = "host.local. 120 A 10.0.0.9", "host.local. 120 A 169.254.0.9", "host.local. 120 AAAA fd00::9"
	simulate(t, func(w *world) {
		source := &hastySource{news: map[uint16][]wire.Change{}, notify: map[uint16]func(){}}
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { source.Source, z.Source = z.Source, source })
		source.news[dns.TypeSRV] = []wire.Change{add("P._ipp._tcp.local. 120 SRV 0 0 631 host.local.")}
		source.news[dns.TypeA] = []wire.Change{add(v4)}
		s := w.subscribe("P._ipp._tcp.iot.example SRV")
		s.saw(1)
		source.receive([]wire.Change{add(linkLocal)}, []wire.Change{remove(linkLocal)}, []wire.Change{remove(v4), add(v6)})
		s.saw(1)
		source.receive([]wire.Change{remove(v6)})
		s.has()
	})
}

func TestAFloodOfPacketsDoesNotHoldUpSubscribers(t *testing.T) {
	address := simnet.Record("host.local. 120 A 10.0.0.9")
	comes, goes := []wire.Change{{Record: address}}, []wire.Change{{Record: address, Removed: true}}
	simulate(t, func(w *world) {
		source := &hastySource{delay: ms, news: map[uint16][]wire.Change{}, notify: map[uint16]func(){}}
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { source.Source, z.Source = z.Source, source })
		s := w.subscribe("host.iot.example A")
		flood := slices.Repeat([][]wire.Change{slices.Concat(goes, comes)}, 20)
		source.receive(slices.Concat([][]wire.Change{comes}, flood, [][]wire.Change{goes})...)
		w.pass(second)
		s.saw(2) // an update only at its end would have been empty
	})
}
