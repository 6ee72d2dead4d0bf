package bridge

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/wire"
)

// A CNAME matches a subscription of any type (RFC 8765 §2, §6.3.1). In the view
// of another type it is an alias: an entry that is judged like any other, but
// that only subscribers get. It does not count as visible, so it satisfies
// nothing that waits for an SRV or an address.

// An aliasWatch gets the aliases of a subscribed view from a link. A device
// gives them in answer to the view's own query, so they are not asked for.
// Another proxy pushes them with the answers, and needs none.
type aliasWatch struct {
	input  *input
	keeper source.Watch // has the link refresh an alias while one shows
}

// isAlias reports whether a record of rrtype would be an alias in v.
func (v *view) isAlias(rrtype uint16) bool {
	return rrtype == dns.TypeCNAME && v.key.Type != dns.TypeCNAME && v.key.Type != dns.TypeANY
}

func (v *view) takesAliases() bool {
	if v.scope.origin == nil || v.key.kind != answersView || !v.isAlias(dns.TypeCNAME) {
		return false
	}
	return !isList(v.shape())
}

func (v *view) shape() dnssd.Shape {
	parsed, _ := v.scope.origin.parse(v.key.Name)
	return parsed.Shape
}

// aliases returns those that show.
func (v *view) aliases() (records []wire.Record) {
	if v.entries.Len() == int(v.visible) {
		return nil
	}
	for _, e := range v.entries.All() {
		if e.visible && v.isAlias(e.Type) {
			records = append(records, e.Record)
		}
	}
	return records
}

// subscribedRecords returns all that a subscriber holds.
func (v *view) subscribedRecords() []wire.Record { return append(v.records(), v.aliases()...) }

// isEmpty reports whether a subscriber holds nothing.
func (v *view) isEmpty() bool { return v.visible == 0 && len(v.aliases()) == 0 }

func (v *view) followAliases() {
	if v.takesAliases() && !v.scope.origin.Remote && v.connect().alias == nil {
		v.outlet.alias = new(aliasWatch)
		v.tendAliases()
	}
}

// tendAliases opens and closes the watches to suit what v holds.
func (v *view) tendAliases() {
	a := v.outlet.alias
	name, ok := v.scope.origin.toSource(v.key.Name)
	if !ok {
		return
	}
	q := wire.Question{Name: name, Type: dns.TypeCNAME}
	// A name with other data is no alias (RFC 1034 §3.6.2). That saves a watch
	// for each of the many instances that resolve.
	isResolved := v.visible > 0 && v.entries.Len() == int(v.visible) && v.shape() == dnssd.Instance
	if isResolved {
		a.close()
		return
	}
	if a.input == nil {
		in := &input{view: v}
		in.watch = v.scope.watch(q, source.Options{Effort: source.Overhear, Notify: func() { v.bridge().notify(in) }})
		a.input = in
		in.read()
	}
	if len(v.aliases()) == 0 {
		a.stopKeeping()
	} else if a.keeper == nil {
		a.keeper = v.scope.watch(q, source.Options{Effort: source.Maintain, Asker: v.asker.Value()})
	}
}

// dropAliases undoes followAliases. The view may stay open for others.
func (v *view) dropAliases() {
	if v.outlet.alias == nil {
		return
	}
	v.outlet.alias.close()
	v.outlet.alias = nil
	for _, key := range slices.Collect(v.entries.Keys()) {
		if e, _ := v.entries.Get(key); v.isAlias(e.Type) {
			v.entries.Delete(key)
			e.retire()
		}
	}
}

func (a *aliasWatch) stopKeeping() {
	if a.keeper != nil {
		a.keeper.Close()
		a.keeper = nil
	}
}

func (a *aliasWatch) close() {
	a.stopKeeping()
	if a.input != nil {
		a.input.close()
		a.input = nil
	}
}
