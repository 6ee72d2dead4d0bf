package plan

import (
	"slices"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// FedTypes returns the service types that the shares and mirrors name.
func (p *Plan) FedTypes() (types []string) {
	for _, f := range p.Feeds {
		types = append(types, f.Types...)
	}
	slices.Sort(types)
	return slices.DeleteFunc(slices.Compact(types), func(t string) bool { return t == dnssd.AllTypes })
}
