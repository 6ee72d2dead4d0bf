package bridge

import (
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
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
		return s.reconfirm(record, client)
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
			err = errors.Join(err, member.reconfirm(theirs, client))
		}
	}
	return err
}

func (s *scope) reconfirm(record wire.Record, client lookup.Client) error {
	if !s.mayDoubt(record) {
		return nil
	}
	o, options := s.origin, source.Options{Asker: s.layout.partyOf(client), Relay: s.Relay}
	isReplaced := s.standIn.IsValid() && isAddressType(record.Type)
	if o.Remote && !isReplaced {
		return o.sources.Reconfirm(record, options)
	}
	name, ok := o.toSource(record.Name)
	if !ok {
		return nil
	}
	if record.Type != dns.TypeTXT && !isReplaced {
		original, _ := record.MapNames(o.toSource)
		original.Name = name
		return o.sources.Reconfirm(original, options)
	}
	// The translation of a TXT or a stand-in cannot be undone, so look for what gives it.
	w := s.watch(wire.Question{Name: name, Type: record.Type}, source.Options{Effort: source.Overhear})
	cached, _ := w.Take()
	w.Close()
	key := record.Key()
	for _, c := range cached {
		if translated, ok := s.fromSource(c.Record, record.Name); ok && translated.Key() == key {
			return o.sources.Reconfirm(c.Record, options)
		}
	}
	return nil
}
