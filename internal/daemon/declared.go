package daemon

import (
	"maps"
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/wire"
)

// updateDeclared gives each domain with services or printers its source. It
// returns those that are no longer planned, for the caller to close once nothing
// uses them.
func (d *Daemon) updateDeclared() (removed []*declared.Source) {
	former := d.declared
	d.declared = map[wire.Name]*declared.Source{}
	for _, planned := range d.plan.Declared {
		domain := planned.Domain.Fold()
		source := former[domain]
		delete(former, domain)
		if source == nil {
			source = declared.New(d.checks, func(s declared.Status) { d.noteDeclared(planned.Domain, s) })
		}
		source.Configure(planned.Entries, d.plan.Reconfirm.Wait)
		d.declared[domain] = source
	}
	return slices.Collect(maps.Values(former))
}

func (d *Daemon) noteDeclared(domain wire.Name, s declared.Status) {
	subject := status.DescribeEntry(s.Entry) + " in " + catalog.Display(domain)
	switch {
	case s.State == declared.Down:
		d.event(d.sampled.Warn(), subject+" is down: "+describe(escape.Error(s.Problem)))
	case s.Omitted > 0:
		d.event(d.sampled.Warn(), subject+": "+status.OmittedQueues(s))
	default:
		d.event(d.sampled.Info(), subject+" is up")
	}
}

// Declared implements [status.Daemon].
func (d *Daemon) Declared() (domains []status.Declared) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, planned := range d.plan.Declared {
		domains = append(domains, status.Declared{Domain: planned.Domain, Entries: d.declared[planned.Domain.Fold()].Status()})
	}
	return domains
}
