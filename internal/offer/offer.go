// Package offer is how one proxy tells another which domains it may see. The
// other subscribes to a TXT question, and gets a record for each.
//
// Domain enumeration (RFC 6763 §11) would not do: its names depend on a domain
// that the asker must know, and it leaves out what the asker's link has by multicast.
package offer

import (
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// Everything stands for all of a proxy's domains in a [Question]. No real domain
// can have this name (RFC 6761 §6.4).
var Everything = wire.MustName("invalid")

const (
	// prefix is a kind of domain enumeration, which an older proxy answers with nothing.
	prefix = "sdproxy." + dnssd.EnumerationPrefix
	ttl    = 3600
	// maxSubnets keeps a record small.
	maxSubnets = 32
)

// An Offer is one zone, in the offering proxy's own names.
type Offer struct {
	Domain, HostDomain wire.Name
	// Subnets are those of its link, if it has one.
	Subnets []netip.Prefix
}

// Question asks for the members of a merge, or for [Everything].
func Question(merge wire.Name) wire.Question {
	name, _ := dnssd.Join(prefix, merge) // a served domain leaves room
	return wire.Question{Name: name, Type: dns.TypeTXT}
}

// Subject undoes [Question].
func Subject(q wire.Question) (merge wire.Name, ok bool) {
	merge = q.Name
	for range 3 {
		_, merge = merge.Cut()
	}
	return merge, q.Type == dns.TypeTXT && q.Name.Equal(Question(merge).Name)
}

// Record returns the offer as an answer to q. It fails if a name's text is too
// long for a TXT string.
func (o Offer) Record(q wire.Question) (wire.Record, bool) {
	const maxText = 255 // RFC 1035 §3.3
	domain, hosts := "domain="+o.Domain.String(), "hosts="+o.HostDomain.String()
	if len(domain) > maxText || len(hosts) > maxText {
		return wire.Record{}, false
	}
	texts := []string{domain, hosts}
	for _, subnet := range o.Subnets[:min(len(o.Subnets), maxSubnets)] {
		texts = append(texts, "subnet="+subnet.String())
	}
	return wire.NewTXT(q.Name.Fold(), ttl, texts...), true
}

// Parse skips keys that it does not know, and fails if a domain is missing.
func Parse(r wire.Record) (Offer, bool) {
	var o Offer
	if r.Type != dns.TypeTXT {
		return o, false
	}
	for _, text := range r.Texts() {
		switch key, value, _ := strings.Cut(text, "="); key {
		case "domain":
			o.Domain, _ = wire.ParseName(value)
		case "hosts":
			o.HostDomain, _ = wire.ParseName(value)
		case "subnet":
			if subnet, err := netip.ParsePrefix(value); err == nil && len(o.Subnets) < maxSubnets {
				o.Subnets = append(o.Subnets, subnet.Masked())
			}
		}
	}
	return o, !o.Domain.IsRoot() && !o.HostDomain.IsRoot()
}
