package declared

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

// A member is an [Entry] at work. Its source's mu guards it.
type member struct {
	Entry
	source *Source
	liveness

	offered    []Service   // as it last described them
	instances  []wire.Name // their names, as published
	omitted    int
	isConfined bool
	records    []wire.Record
	nodes      []*node // the names that it may answer for
}

func (s *Source) add(wanted Entry) *member {
	m := &member{Entry: wanted, source: s}
	if !m.isContacted() {
		m.state = Up
	}
	m.offer(m.services(ipp.Description{}))
	m.wake()
	return m
}

func (m *member) remove() {
	m.rest()
	m.setState(Down)
	m.offer(nil)
	m.answerFor(nil)
}

// offer replaces m's services. Two printers that give one name both get where
// they are added to it, so that no name depends on which answered first.
func (m *member) offer(services []Service) {
	claims, former, now := m.source.claims, instancesOf(m.offered), instancesOf(services)
	var renamed []*member
	for name := range former {
		if now[name] {
			continue
		}
		claims[name] = slices.DeleteFunc(claims[name], func(other *member) bool { return other == m })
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
		claims[name] = append(claims[name], m)
	}
	m.offered = services
	m.publish()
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

// publish brings m's records in line with its services and its state.
func (m *member) publish() {
	s := m.source
	var records []wire.Record
	m.instances = nil
	for _, service := range m.offered {
		if m.Printer != nil && m.Printer.Name == "" && len(s.claims[service.instance().Fold()]) > 1 {
			service.Name = qualified(service.Name, *m.Printer)
		}
		m.instances = append(m.instances, service.instance())
		records = append(records, service.records()...)
	}
	m.answerFor(m.nodesFor(records))
	if m.state != Up {
		records = nil
	}
	for _, r := range records {
		s.node(r.Name).Apply(wire.Change{Record: r})
	}
	for _, r := range m.records {
		n := s.node(r.Name)
		n.Apply(wire.Change{Record: r, Removed: true})
		s.prune(n)
	}
	m.records = records
}

func (m *member) nodesFor(records []wire.Record) (nodes []*node) {
	s, seen := m.source, map[*node]bool{}
	add := func(n *node) {
		if !seen[n] {
			seen[n], nodes = true, append(nodes, n)
		}
	}
	for _, r := range records {
		add(s.node(r.Name))
	}
	if m.Printer == nil {
		return nodes
	}
	add(s.node(printerHost(*m.Printer)))
	for _, list := range printerLists {
		add(s.node(list))
	}
	if len(m.offered) == 0 {
		add(s.unnamed)
	}
	return nodes
}

// answerFor replaces the nodes that list m.
func (m *member) answerFor(nodes []*node) {
	former := m.nodes
	m.nodes = nodes
	stays := map[*node]bool{}
	for _, n := range nodes {
		stays[n] = true
		n.list(m)
	}
	for _, n := range former {
		if !stays[n] {
			n.unlist(m)
			m.source.prune(n)
		}
	}
}

func (m *member) isWanted() bool {
	return slices.ContainsFunc(m.nodes, func(n *node) bool {
		return n.IsWanted() || n == m.source.unnamed && len(m.source.seekers) > 0
	})
}

// setState leaves it to the caller to publish.
func (m *member) setState(state State) {
	m.state = state
	for _, n := range m.nodes {
		n.list(m)
	}
}
