package status

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// maxLists keeps a device that invents types from filling a link with queries.
const maxLists = 1024

// sought returns what to follow in order to find every service. Many devices do
// not answer for the list of types (RFC 6763 §9), so that alone will not do.
func (o *Options) sought() (lists, instances []wire.Name) {
	seen := map[wire.Name]bool{}
	add := func(to *[]wire.Name, name wire.Name) {
		if !seen[name.Fold()] {
			seen[name.Fold()], *to = true, append(*to, name)
		}
	}
	types := o.namedTypes()
	for _, z := range o.Zones {
		for _, prefix := range types {
			if list, err := dnssd.Join(prefix, z.Domain); err == nil {
				add(&lists, list)
			}
		}
	}
	for _, name := range o.InUse() {
		if shapeOf(name) == dnssd.Instance {
			add(&instances, name)
		} else {
			add(&lists, name)
		}
	}
	cached := o.Cached()
	slices.SortFunc(cached, wire.Name.Compare) // the same ones each time
	for _, name := range cached[:min(len(cached), maxLists)] {
		add(&lists, name)
	}
	return lists, instances
}

func shapeOf(name wire.Name) dnssd.Shape {
	domain, _ := dnssd.DomainOf(name)
	parsed, _ := dnssd.Parse(name, domain)
	return parsed.Shape
}

// namedTypes returns the list of types, and the types that the configuration names.
func (o *Options) namedTypes() []string {
	types := []string{dnssd.TypesPrefix}
	for _, z := range o.Zones {
		for _, r := range z.Rules {
			types = append(append(types, r.Services...), r.DenyServices...)
		}
	}
	for _, f := range o.Plan.Feeds {
		types = append(types, f.Types...)
	}
	slices.Sort(types)
	return slices.DeleteFunc(slices.Compact(types), func(t string) bool { return t == dnssd.AllTypes })
}

func (h *Handler) lists() []string {
	lists, _ := h.access.Load().sought()
	names := []string{}
	for _, list := range lists {
		names = append(names, catalog.Display(list))
	}
	slices.Sort(names)
	return names
}

// leases are the names that a survey follows, folded.
type leases map[wire.Name]catalog.Lease

// follow makes c follow just what is sought now.
func (held leases) follow(c *catalog.Catalog, o *Options) {
	lists, instances := o.sought()
	wanted := map[wire.Name]bool{}
	keep := func(names []wire.Name, begin func(wire.Name) catalog.Lease) {
		for _, name := range names {
			wanted[name.Fold()] = true
			if _, ok := held[name.Fold()]; !ok {
				held[name.Fold()] = begin(name)
			}
		}
	}
	keep(lists, c.Browse)
	keep(instances, c.Resolve)
	for name, lease := range held {
		if !wanted[name] && (shapeOf(name) == dnssd.Instance || !lease.Found()) {
			lease.End()
			delete(held, name)
		}
	}
}
