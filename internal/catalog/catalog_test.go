package catalog_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

var (
	printer = simnet.Printer("P", "host", "10.0.0.9")

	ptr, srv, typePTR = printer[0], printer[1], printer[3]
)

// A source answers at once from its records, and keeps who follows what.
type source struct {
	records   []wire.Record
	followers map[*wire.Question]func(*lookup.Update)
}

func newSource(records ...wire.Record) *source {
	return &source{records: records, followers: map[*wire.Question]func(*lookup.Update){}}
}

func (s *source) Subscribe(q wire.Question, _ lookup.Client, deliver func(*lookup.Update)) (func(), error) {
	s.followers[&q] = deliver
	for _, r := range s.records {
		if q.Matches(r) {
			deliver(&lookup.Update{Changes: []wire.Change{{Record: r}}})
		}
	}
	return func() { delete(s.followers, &q) }, nil
}

func (s *source) send(change wire.Change, current ...wire.Record) {
	for q, deliver := range s.followers {
		if q.Matches(change.Record) {
			deliver(&lookup.Update{Changes: []wire.Change{change}, Current: current})
		}
	}
}

func expectChanges(t *testing.T, c *catalog.Catalog, want ...string) {
	t.Helper()
	var got []string
	for _, s := range c.Changes() {
		got = append(got, fmt.Sprint(s.Summary().Instance, " lists=", len(s.Lists), " ", s.Addrs()))
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAServiceIsFollowedWhileAnythingNeedsIt(t *testing.T) {
	s := newSource(printer...)
	c := catalog.Of(s, lookup.Client{})
	list := c.Browse(ptr.Name)
	expectChanges(t, c, "P lists=1 [10.0.0.9]")
	expectChanges(t, c)

	byName := c.Resolve(srv.Name)
	s.send(wire.Change{Record: ptr, Removed: true})
	expectChanges(t, c, "P lists=0 [10.0.0.9]")

	byName.End()
	list.End()
	expectChanges(t, c, "P lists=0 []")
	if len(s.followers) > 0 {
		t.Errorf("%d questions are still followed", len(s.followers))
	}
}

func TestAFlushedAddressGoesAtOnce(t *testing.T) {
	s := newSource(printer...)
	c := catalog.Of(s, lookup.Client{})
	c.Browse(ptr.Name)
	c.Changes()
	next := simnet.Record("host.local. 120 A 10.0.0.8")
	s.send(wire.Change{Record: next}, next)
	expectChanges(t, c, "P lists=1 [10.0.0.8]")
}

func TestAListOfTypesDoesNotLeadToAnotherDomain(t *testing.T) {
	c := catalog.Of(newSource(append(simnet.Records(
		"_services._dns-sd._udp.local. 10 PTR _ipp._tcp.example.",
		"_ipp._tcp.example. 10 PTR Q._ipp._tcp.example.",
	), printer...)...), lookup.Client{})
	c.Browse(typePTR.Name)
	expectChanges(t, c, "P lists=1 [10.0.0.9]")
}
