package mirror

import (
	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// enumerate publishes the link's browse domains as the source lists them now
// (RFC 8766 §5.2.2). They change only with the configuration.
func (m *Mirror) enumerate() {
	name, _ := dnssd.Join(dnssd.EnumerationPrefix, dnssd.Local)
	group := mdns.Group{Name: name}
	for _, kind := range []string{"b", "db", "lb"} {
		local, _ := name.Child(kind)
		list, _ := local.Rebase(dnssd.Local, m.config.Own)
		for _, ptr := range m.lookUp(wire.Question{Name: list, Type: dns.TypePTR}) {
			// Browsing its own link unasked would show a client everything twice.
			if domain, _ := ptr.Target(); m.config.Enumerate && (kind != "lb" || !domain.Equal(m.config.Own)) {
				group.Shared = append(group.Shared, wire.NewPTR(local, otherTTL, domain))
			}
		}
	}
	m.responder.Publish(group)
}

func (m *Mirror) lookUp(q wire.Question) []wire.Change {
	first := make(chan []wire.Change, 1)
	cancel, err := m.source.Subscribe(q, m.config.Client, func(u *lookup.Update) {
		select {
		case first <- u.Changes:
		default:
		}
	})
	if err != nil {
		return nil
	}
	defer cancel()
	return <-first
}
