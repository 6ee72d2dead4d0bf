package mirror

import (
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// A typeList is the service types of the feeds that have all types, for a link
// that asks which there are (RFC 6763 §9). Their services stay unfollowed.
type typeList struct {
	asked   time.Time
	cancels []func()

	mu      sync.Mutex     // the source delivers while it is locked itself
	counts  map[string]int // how many subscriptions list each type
	changed bool
}

func (t *typeList) isFollowed() bool { return len(t.cancels) > 0 }

func (t *typeList) stop() {
	for _, cancel := range t.cancels {
		cancel()
	}
	t.cancels = nil
}

func (m *Mirror) demandTypes(asker netip.Addr) {
	for i, feed := range m.config.Feeds {
		for _, prefix := range feed.Types {
			client := m.views.ofFeed[i].Client()
			if prefix == dnssd.AllTypes {
				prefix, client = dnssd.TypesPrefix, m.config.Client
			}
			if list, err := dnssd.Join(prefix, feed.From); err == nil {
				m.source.Demand(wire.Question{Name: list, Type: dns.TypePTR}, client, asker)
			}
		}
	}
	m.types.asked = time.Now()
	if !m.types.isFollowed() {
		m.followTypes()
	}
}

// followTypes subscribes in place of any former subscriptions.
func (m *Mirror) followTypes() {
	former := m.types.cancels
	m.types.cancels = nil
	for _, feed := range m.config.Feeds {
		if list, err := dnssd.Join(dnssd.TypesPrefix, feed.From); err == nil && feed.hasAllTypes() {
			m.followTypesOf(feed, list)
		}
	}
	for _, cancel := range former {
		cancel()
	}
}

func (m *Mirror) followTypesOf(feed Feed, list wire.Name) {
	listed := map[string]int{}
	count := func(serviceType string, n int) {
		if m.types.counts == nil {
			m.types.counts = map[string]int{}
		}
		listed[serviceType] += n
		m.types.counts[serviceType] += n
		m.types.changed = true
		if m.types.counts[serviceType] == 0 {
			delete(m.types.counts, serviceType)
		}
		if listed[serviceType] == 0 {
			delete(listed, serviceType)
		}
	}
	cancel, err := m.source.Subscribe(wire.Question{Name: list, Type: dns.TypePTR}, m.config.Client, func(u *lookup.Update) {
		m.types.mu.Lock()
		defer m.types.mu.Unlock()
		for _, c := range u.Changes {
			target, _ := c.Target()
			switch parsed, _ := dnssd.Parse(target, feed.From); {
			case parsed.Shape != dnssd.Type || !feed.includes(parsed.Type):
			case c.Removed:
				count(parsed.Type, -1)
			default:
				count(parsed.Type, +1)
			}
		}
		m.inbox.signal()
	})
	if err != nil {
		return
	}
	m.types.cancels = append(m.types.cancels, func() {
		cancel()
		m.types.mu.Lock()
		defer m.types.mu.Unlock()
		for serviceType, n := range listed {
			count(serviceType, -n)
		}
	})
}

func (m *Mirror) publishTypes() {
	group := mdns.Group{Name: dnssd.LocalTypes}
	m.types.mu.Lock()
	changed := m.types.changed
	m.types.changed = false
	for serviceType := range m.types.counts {
		if list, err := dnssd.Join(serviceType, dnssd.Local); err == nil && changed {
			group.Shared = append(group.Shared, typePTR(list))
		}
	}
	m.types.mu.Unlock()
	if changed {
		m.responder.Publish(group)
	}
}
