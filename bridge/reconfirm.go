package bridge

import (
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// Reconfirm has a record verified at its source (RFC 8765 §6.5). A record that
// is unknown, or hidden from client, is ignored.
func (b *Bridge) Reconfirm(record wire.Record, client lookup.Client) error {
	b.mu.Lock()
	defer b.publishAndUnlock()
	r, err := b.layout.route(record.Question(), client)
	if err != nil {
		return err
	}
	s := r.scope(record.Question(), client, false)
	switch {
	case s == nil:
		return nil
	case s.merge == nil:
		return s.reconfirm(record)
	}
	target, _ := record.Target()
	owns := func(member *scope) bool { return r.shape == dnssd.Types || target.Within(member.origin.Domain) }
	owned := slices.ContainsFunc(s.members, owns)
	for _, member := range s.members {
		// A remote member may be a merge itself, and list any domain.
		if owns(member) || !owned && member.origin.Remote {
			toMember := func(name wire.Name) (wire.Name, bool) { return name.Rebase(r.zone.apex, member.origin.Domain) }
			theirs := record
			if r.shape == dnssd.Types {
				theirs, _ = record.MapNames(toMember)
			}
			theirs.Name, _ = toMember(record.Name)
			err = errors.Join(err, member.reconfirm(theirs))
		}
	}
	return err
}

func (s *scope) reconfirm(record wire.Record) error {
	if !s.mayDoubt(record) {
		return nil
	}
	o := s.origin
	if o.Remote {
		return o.Source.Reconfirm(record, s.hops)
	}
	name, ok := o.toSource(record.Name)
	if !ok {
		return nil
	}
	if record.Type != dns.TypeTXT {
		original, _ := record.MapNames(o.toSource)
		original.Name = name
		return o.Source.Reconfirm(original, s.hops)
	}
	// The translation of a TXT cannot be undone, so look for what gives it.
	w := o.Source.Watch(wire.Question{Name: name, Type: record.Type}, s.hops, mdns.WatchOptions{Effort: mdns.Overhear})
	cached, _ := w.Take()
	w.Close()
	key := record.Key()
	for _, c := range cached {
		if translated, ok := o.fromSource(c.Record, record.Name); ok && translated.Key() == key {
			return o.Source.Reconfirm(c.Record, s.hops)
		}
	}
	return nil
}
