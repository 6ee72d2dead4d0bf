package declared

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

// An entry is an [Entry] at work. Its source's mu guards it.
type entry struct {
	Entry
	source *Source
	liveness

	offered   []Service   // as it last described them
	instances []wire.Name // their names, as published
	omitted   int
	records   []wire.Record
	nodes     []*node // the names that it may answer for
}

func (s *Source) add(wanted Entry) *entry {
	e := &entry{Entry: wanted, source: s}
	if !e.isContacted() {
		e.state = Up
	}
	e.offer(e.services(ipp.Description{}))
	e.wake()
	return e
}

func (e *entry) remove() {
	e.rest()
	e.setState(Down)
	e.offer(nil)
	e.answerFor(nil)
}

// offer replaces e's services. Two printers that give one name both get where
// they are added to it, so that no name depends on which answered first.
func (e *entry) offer(services []Service) {
	claims, former, now := e.source.claims, instancesOf(e.offered), instancesOf(services)
	var renamed []*entry
	for name := range former {
		if now[name] {
			continue
		}
		claims[name] = slices.DeleteFunc(claims[name], func(other *entry) bool { return other == e })
		switch len(claims[name]) {
		case 0:
			delete(claims, name)
		case 1:
			renamed = append(renamed, claims[name][0])
		}
	}
	for name := range now {
		if former[name] {
			continue
		}
		if len(claims[name]) == 1 {
			renamed = append(renamed, claims[name][0])
		}
		claims[name] = append(claims[name], e)
	}
	e.offered = services
	e.publish()
	for _, other := range renamed {
		other.publish()
	}
}

func instancesOf(services []Service) map[wire.Name]bool {
	names := map[wire.Name]bool{}
	for _, s := range services {
		names[s.instance().Fold()] = true
	}
	return names
}

// publish brings e's records in line with its services and its state.
func (e *entry) publish() {
	s := e.source
	var records []wire.Record
	e.instances = nil
	for _, service := range e.offered {
		if e.Printer != nil && e.Printer.Name == "" && len(s.claims[service.instance().Fold()]) > 1 {
			service.Name = qualified(service.Name, *e.Printer)
		}
		e.instances = append(e.instances, service.instance())
		records = append(records, service.records()...)
	}
	e.answerFor(e.nodesFor(records))
	if e.state != Up {
		records = nil
	}
	for _, r := range records {
		s.node(r.Name).hold(r)
	}
	for _, r := range e.records {
		n := s.node(r.Name)
		n.release(r)
		s.prune(n)
	}
	e.records = records
}

func (e *entry) nodesFor(records []wire.Record) (nodes []*node) {
	s, seen := e.source, map[*node]bool{}
	add := func(n *node) {
		if !seen[n] {
			seen[n], nodes = true, append(nodes, n)
		}
	}
	for _, r := range records {
		add(s.node(r.Name))
	}
	if e.Printer == nil {
		return nodes
	}
	add(s.node(printerHost(*e.Printer)))
	for _, list := range printerLists {
		add(s.node(list))
	}
	if len(e.offered) == 0 {
		add(s.unnamed)
	}
	return nodes
}

// answerFor replaces the nodes that list e.
func (e *entry) answerFor(nodes []*node) {
	former := e.nodes
	e.nodes = nodes
	stays := map[*node]bool{}
	for _, n := range nodes {
		stays[n] = true
		n.list(e)
	}
	for _, n := range former {
		if !stays[n] {
			n.unlist(e)
			e.source.prune(n)
		}
	}
}

func (e *entry) isWanted() bool {
	return slices.ContainsFunc(e.nodes, func(n *node) bool {
		return n.keepers > 0 || n == e.source.unnamed && e.source.seekers > 0
	})
}

// setState leaves it to the caller to publish.
func (e *entry) setState(state State) {
	e.state = state
	for _, n := range e.nodes {
		n.list(e)
	}
}
