package bridge

import (
	"net/netip"
	"slices"
	"unique"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/wire"
)

type viewKind uint8

const (
	// answersView holds the answers to a question.
	answersView viewKind = iota
	// addressesView holds a host's usable addresses of both families.
	addressesView
	// vouchersView counts the visible services that point at a host.
	vouchersView
)

type viewKey struct {
	wire.Question
	kind viewKind
}

// A view is a live set of records as one scope's clients see it. Its entries
// may wait for other views: a PTR for its SRV, an SRV for an address.
type view struct {
	scope  *scope
	key    viewKey
	asker  unique.Handle[fair.Party] // whose turn its queries use
	sender unique.Handle[netip.Addr] // zero unless it has an SRV from a link

	inputs     []*input
	entries    smallmap.Map[entryKey, *entry]
	dependants smallmap.Map[*entry, struct{}] // entries that wait for this view
	outlet     *outlet

	users, visible int32
	onLink         int32 // entries that are IPv4 addresses in the link's subnets
	listed, closed bool
}

// An entryKey needs no name, as all of a view's records have the same.
type entryKey struct {
	data   string
	rrtype uint16
}

func keyOf(r wire.Record) entryKey { return entryKey{r.FoldedData(), r.Type} }

// An entry is a record in a view.
type entry struct {
	wire.Record
	view    *view
	gate    *view // shows while this is not empty
	vouches *view // counts there while it shows
	copies  int32 // different records at the source can translate to one
	visible bool
	isLent  bool // one of its copies is a presumption's
	// isUnopened is set until it first shows, if the firewall must come before that.
	isUnopened bool
}

// hold keeps other open for v's sake.
func (v *view) hold(other *view) { v.connect().held = append(v.connect().held, other) }

func (v *view) held() []*view {
	if v.outlet == nil {
		return nil
	}
	return v.outlet.held
}

func (v *view) bridge() *Bridge { return v.scope.bridge }

// open returns the view for key, up to date, with one more user.
func (s *scope) open(key viewKey, asker fair.Party) *view {
	folded := viewKey{key.Fold(), key.kind}
	if v := s.views[folded]; v != nil {
		v.users++
		return v
	}
	v := &view{scope: s, key: folded, asker: unique.Make(asker), users: 1}
	s.views[folded] = v
	s.layout.bridge.stats.Views++
	switch {
	case s.merge != nil:
		v.followMembers(key.Name)
	case key.kind == answersView:
		v.followAnswers(key.Question)
	case key.kind == addressesView:
		v.follow(wire.Question{Name: key.Name, Type: dns.TypeA}, source.Maintain)
		v.follow(wire.Question{Name: key.Name, Type: dns.TypeAAAA}, source.Maintain)
		v.markChanged()
	}
	return v
}

// fixedView returns a view of records that only a new layout can change.
func (l *layout) fixedView(records []wire.Record) *view {
	v := &view{scope: l.fixed, asker: unique.Make(fair.Party{}), users: 1}
	l.bridge.stats.Views++
	for _, r := range records {
		v.add(r, condition{})
	}
	return v
}

func (v *view) followAnswers(q wire.Question) {
	s := v.scope
	parsed, _ := s.origin.parse(q.Name)
	if parsed.IsLists() && !s.origin.Remote {
		v.follow(q, source.Overhear)
		return
	}
	if parsed.Shape == dnssd.Types && !parsed.IsLists() && s.grant.Types() != nil {
		// The rule names the types, so there is no need to ask for them.
		const typeTTL = 4500
		domain, _ := s.origin.serviceDomainOf(q.Name)
		for _, service := range s.grant.Types() {
			if name, err := dnssd.Join(service, domain); err == nil {
				v.admit(wire.Change{Record: wire.NewPTR(q.Name, typeTTL, name)})
			}
		}
		return
	}
	if !s.needsVoucher(q) || s.passive {
		v.follow(q, source.Discover)
		return
	}
	if dnssd.IsReverse(q.Name) { // only the answer tells which host it is
		v.follow(q, source.Discover)
	} else {
		v.followHost(q)
	}
	v.followVouchers()
}

// followHost follows a question about a host without asking it, until a
// permitted service vouches for the host.
func (v *view) followHost(q wire.Question) {
	v.follow(q, source.Overhear)
	voucher := v.scope.open(v.scope.vouchedFor(q.Name).key, v.asker.Value())
	v.hold(voucher)
	v.connect().voucher = voucher
	voucher.connect().hosts = append(voucher.connect().hosts, v)
	v.seekIfVouched()
}

func (v *view) seekIfVouched() {
	switch vouched := v.outlet.voucher.visible > 0; {
	case !vouched:
		v.stopSeeking()
	case !v.isSeeking():
		v.seek(v.key.Question)
	}
}

func (v *view) followVouchers() {
	s := v.scope
	// Following every visible service keeps their hosts vouched for.
	if types, err := dnssd.Join(dnssd.TypesPrefix, s.origin.Domain); err == nil {
		v.hold(s.open(viewKey{Question: wire.Question{Name: types, Type: dns.TypePTR}}, v.asker.Value()))
	}
	// Not every device lists its types.
	for _, list := range slices.Collect(s.browsed.Keys()) {
		v.hold(s.open(viewKey{Question: wire.Question{Name: list, Type: dns.TypePTR}}, v.asker.Value()))
	}
}

// noteBrowsed remembers a list that has shown a restricted client a service.
func (v *view) noteBrowsed() {
	if s := v.scope; s.restricted && v.key.Type == dns.TypePTR {
		if parsed, _ := s.origin.parse(v.key.Name); parsed.Shape == dnssd.Type || parsed.Shape == dnssd.Subtype {
			s.rememberBrowsed(v.key.Name)
		}
	}
}

func (s *scope) rememberBrowsed(list wire.Name) {
	const most = 64
	if s.browsed.Len() < most {
		s.browsed.Set(list, struct{}{})
	}
}

// admit applies a translated change, if the scope allows its record.
func (v *view) admit(c wire.Change) {
	if c.Removed {
		v.remove(c.Record)
	} else if v.key.kind == addressesView {
		if addr, _ := c.Addr(); v.scope.usable(addr) {
			v.add(c.Record, condition{})
		}
	} else if gate, allowed := v.scope.judge(c.Record); allowed {
		v.add(c.Record, gate)
	}
}

func (v *view) add(r wire.Record, gate condition) {
	key := keyOf(r)
	if e, ok := v.entries.Get(key); ok {
		e.copies++
		return
	}
	if r.Name == v.key.Name {
		r.Name = v.key.Name // one copy of the bytes
	}
	s, e := v.scope, &entry{Record: r, view: v, copies: 1, isUnopened: v.needsOpening(r)}
	v.followOtherFamily(e)
	v.entries.Set(key, e)
	if r.Type == dns.TypeSRV && s.restricted && gate.key.kind != vouchersView {
		target, _ := r.Target()
		e.vouches = s.open(s.vouchedFor(target).key, v.asker.Value())
	}
	if gate.set {
		e.gate = s.open(gate.key, v.asker.Value())
		e.gate.dependants.Set(e, struct{}{})
	}
	e.enrol()
	e.show(e.mayShow())
	v.countOnLink(e, +1)
}

func (v *view) remove(r wire.Record) {
	key := keyOf(r)
	if e, ok := v.entries.Get(key); ok {
		e.copies--
		if e.copies == 0 {
			v.entries.Delete(key)
			v.countOnLink(e, -1)
			e.retire()
		}
	}
}

func (e *entry) retire() {
	e.show(false)
	e.withdraw()
	e.dropPresumption()
	if e.gate != nil {
		e.gate.dependants.Delete(e)
		e.gate.release()
	}
	if e.vouches != nil {
		e.vouches.release()
	}
}

// show makes e visible or not, with all that follows from it.
func (e *entry) show(visible bool) {
	if e.visible == visible {
		return
	}
	e.visible, e.isUnopened = visible, false
	if e.view.outlet != nil {
		e.view.emit(wire.Change{Record: e.Record, Removed: !visible})
	}
	if e.view.isAlias(e.Type) {
		return
	}
	e.view.count(visible)
	if e.vouches != nil {
		e.vouches.count(visible)
	}
}

// count notes one more or one less visible record.
func (v *view) count(more bool) {
	wasEmpty := v.visible == 0
	if more {
		v.visible++
	} else {
		v.visible--
	}
	if wasEmpty != (v.visible == 0) {
		for e := range v.dependants.All() {
			if !e.isLent {
				e.dropPresumption()
			}
			e.show(e.mayShow())
		}
		if v.key.kind == addressesView {
			v.markChanged()
		}
		if v.key.kind == vouchersView && v.outlet != nil {
			for _, host := range v.outlet.hosts {
				host.markChanged()
			}
		}
		v.noteBrowsed()
	}
}

// markChanged has v published when the bridge settles.
func (v *view) markChanged() {
	if !v.listed {
		b := v.bridge()
		v.listed, b.changed = true, append(b.changed, v)
	}
}

func (v *view) records() []wire.Record {
	records := make([]wire.Record, 0, v.visible)
	for _, e := range v.entries.All() {
		if e.visible && !v.isAlias(e.Type) {
			records = append(records, e.Record)
		}
	}
	return records
}

func (v *view) release() {
	v.users--
	if v.users == 0 {
		v.bridge().idle = append(v.bridge().idle, v)
	}
}

func (v *view) closeIfUnused() {
	if v.users > 0 || v.closed {
		return
	}
	v.closed = true
	v.bridge().stats.Views--
	delete(v.scope.views, v.key)
	allHeld := v.held()
	if v.outlet != nil {
		v.dropAliases()
		v.outlet = nil
	}
	for _, in := range v.inputs {
		in.close()
	}
	for _, e := range v.entries.All() {
		e.retire()
	}
	for _, held := range allHeld {
		if held.outlet != nil {
			isClosing := func(other *view) bool { return other == v }
			held.outlet.merges = slices.DeleteFunc(held.outlet.merges, isClosing)
			held.outlet.hosts = slices.DeleteFunc(held.outlet.hosts, isClosing)
		}
		held.release()
	}
}
