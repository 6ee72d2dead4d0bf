// Package enumeration asks which domains to browse, as a client does (RFC 6763 §11).
package enumeration

import (
	"context"
	"slices"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// SearchDomains returns the names under which a client on this machine asks
// which domains to browse: its search list and its subnets (RFC 6763 §11).
func SearchDomains() (domains []wire.Name) {
	if system, err := dns.ClientConfigFromFile("/etc/resolv.conf"); err == nil {
		for _, text := range system.Search {
			if domain, err := wire.ParseName(text); err == nil && !domain.IsRoot() {
				domains = append(domains, domain)
			}
		}
	}
	ifaces, _ := ifwatch.List()
	for _, iface := range ifaces {
		for _, subnet := range iface.Subnets() {
			if name := wire.ReverseName(subnet.Addr()); !subnet.Addr().IsLoopback() && !slices.Contains(domains, name) {
				domains = append(domains, name)
			}
		}
	}
	return domains
}

// Ask asks under each domain for the browse domains of a kind, such as
// "lb". It fails only if no query was answered.
func Ask(ctx context.Context, client *pushclient.Client, kind string, under []wire.Name) (domains []wire.Name, err error) {
	answers, errs := make([][]wire.Record, len(under)), make([]error, len(under))
	var queries errgroup.Group
	queries.SetLimit(16)
	for i, domain := range under {
		queries.Go(func() error {
			var name wire.Name
			name, errs[i] = dnssd.Join(kind+"."+dnssd.EnumerationPrefix, domain)
			if errs[i] == nil {
				answers[i], errs[i] = client.Query(ctx, wire.Question{Name: name, Type: dns.TypePTR})
			}
			return nil
		})
	}
	_ = queries.Wait()
	for _, r := range slices.Concat(answers...) {
		if domain, _ := r.Target(); !slices.ContainsFunc(domains, domain.Equal) {
			domains = append(domains, domain)
		}
	}
	if len(errs) > 0 && !slices.Contains(errs, nil) {
		return nil, errs[0]
	}
	return domains, nil
}
