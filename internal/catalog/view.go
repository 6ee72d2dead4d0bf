package catalog

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// A View is one client's part of a shared catalog. It shows what a catalog of
// its own would, with the same leases. One goroutine at a time uses its methods.
type View struct {
	shared *shared
	client lookup.Client
	wake   func()

	holds   smallmap.Map[topic, *hold]
	changed map[topic]announcement // instances and hosts
}

// A topic is something to follow.
type topic struct {
	name wire.Name // folded
	kind topicKind
}

type topicKind uint8

const (
	listTopic topicKind = iota
	instanceTopic
	hostTopic
)

func listOf(ptr wire.Record) topic { return topic{ptr.Name.Fold(), listTopic} }

// A hold is a view's one lease on a topic, for however many of its own.
type hold struct {
	lease Lease
	users int
}

// An announcement says whether a service or a host has announced itself.
type announcement struct{ service, host bool }

// A ServiceChange is a service as it is now.
type ServiceChange struct {
	// Service may be shared with other views, and must not be changed.
	Service                  *Service
	Announced, HostAnnounced bool
}

// Changes is what has changed in a view. Its records must not be changed.
type Changes struct {
	Services []ServiceChange
	Hosts    []Host
}

// A ViewLease is a [Lease] of a view.
type ViewLease struct {
	view  *View
	topic topic
}

// Browse follows a type or a subtype.
func (v *View) Browse(list wire.Name) ViewLease {
	return v.take(list, listTopic, v.shared.catalog.Browse)
}

// Resolve follows an instance, whether or not a list has it.
func (v *View) Resolve(instance wire.Name) ViewLease {
	return v.take(instance, instanceTopic, v.shared.catalog.Resolve)
}

// ResolveHost follows a host's addresses.
func (v *View) ResolveHost(host wire.Name) ViewLease {
	return v.take(host, hostTopic, v.shared.catalog.ResolveHost)
}

func (v *View) take(name wire.Name, kind topicKind, follow func(wire.Name) Lease) ViewLease {
	v.shared.mu.Lock()
	defer v.shared.mu.Unlock()
	t := topic{name.Fold(), kind}
	h, isHeld := v.holds.Get(t)
	if !isHeld {
		h = &hold{lease: follow(name)}
		v.holds.Set(t, h)
		v.noteAllOf(t, h)
	}
	h.users++
	return ViewLease{v, t}
}

// Found reports whether anything has answered.
func (l ViewLease) Found() bool {
	l.view.shared.mu.Lock()
	defer l.view.shared.mu.Unlock()
	h, _ := l.view.holds.Get(l.topic)
	return h.lease.Found()
}

// End must be called at most once, and not after the view has closed.
func (l ViewLease) End() {
	v := l.view
	v.shared.mu.Lock()
	defer v.shared.mu.Unlock()
	h, _ := v.holds.Get(l.topic)
	h.users--
	if h.users == 0 {
		v.noteAllOf(l.topic, h)
		v.holds.Delete(l.topic)
		h.lease.End()
	}
}

// Client returns the client as which the view's questions are followed.
func (v *View) Client() lookup.Client { return v.shared.client }

// IsSound reports whether the view still shows what its client may see. If not,
// it must be closed, and another opened.
func (v *View) IsSound() bool { return v.shared.suits(v.client) }

// Changes returns what has changed since the last call. It returns nothing, and
// false, on finding that the view is no longer sound.
func (v *View) Changes() (changes Changes, isSound bool) {
	v.shared.mu.Lock()
	defer v.shared.mu.Unlock()
	v.shared.distribute()
	if len(v.changed) == 0 {
		return Changes{}, true
	}
	// Asked after reading, as the source's rules may have changed just before.
	if !v.IsSound() {
		return Changes{}, false
	}
	for t, news := range v.changed {
		if t.kind == hostTopic {
			changes.Hosts = append(changes.Hosts, v.host(t, news))
		} else {
			changes.Services = append(changes.Services, ServiceChange{v.service(t), news.service, news.host})
		}
	}
	v.changed = nil
	// Which of two services gets a name that both want must not be left to chance.
	slices.SortFunc(changes.Services, func(a, b ServiceChange) int { return a.Service.Name.Compare(b.Service.Name) })
	slices.SortFunc(changes.Hosts, func(a, b Host) int { return a.Name.Compare(b.Name) })
	return changes, true
}

// Close ends all the view's leases.
func (v *View) Close() { v.shared.pool.leave(v) }

func (v *View) follows(t topic) bool {
	_, isHeld := v.holds.Get(t)
	return isHeld
}

func (v *View) note(t topic, news announcement) {
	if v.changed == nil {
		v.changed = map[topic]announcement{}
		v.wake()
	}
	earlier := v.changed[t]
	v.changed[t] = announcement{earlier.service || news.service, earlier.host || news.host}
}

// noteAllOf is for a topic that v begins or ceases to follow.
func (v *View) noteAllOf(t topic, h *hold) {
	if t.kind != listTopic {
		v.note(t, announcement{})
		return
	}
	for _, ptr := range h.lease.list.records.All() {
		instance, _ := ptr.Target()
		v.note(topic{instance.Fold(), instanceTopic}, announcement{})
	}
}

// service returns an instance without what only other views follow.
func (v *View) service(t topic) *Service {
	whole := v.shared.services[t.name]
	if whole == nil {
		return &Service{Name: t.name}
	}
	isOthers := func(ptr wire.Record) bool { return !v.follows(listOf(ptr)) }
	if whole.ByName == v.follows(t) && !slices.ContainsFunc(whole.Lists, isOthers) {
		return whole
	}
	part := *whole
	part.ByName, part.Lists = v.follows(t), slices.DeleteFunc(slices.Clone(whole.Lists), isOthers)
	return &part
}

func (v *View) host(t topic, news announcement) Host {
	host, isKnown := v.shared.hosts[t.name]
	if !isKnown || !v.follows(t) {
		return Host{Name: t.name}
	}
	host.Announced = news.host
	return host
}
