package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/wire"
)

// maxRecords is for a print server with very many queues.
const maxRecords = 200

// examineDeclared needs no running proxy. It gives a section for each domain, or
// for only if that is not the root.
func examineDeclared(ctx context.Context, p *plan.Plan, only wire.Name) []section {
	domains := slices.DeleteFunc(slices.Clone(p.Declared), func(d plan.Declared) bool {
		return !only.IsRoot() && !p.Includes(only, d.Domain)
	})
	return inParallel(domains, func(d plan.Declared) section {
		return section{"declared in " + catalog.Display(d.Domain), inParallel(d.Entries, func(e declared.Entry) finding {
			records, err := declared.Examine(ctx, e)
			return contact{e, records, err}.judge(d)
		})}
	})
}

// A contact is what one [[printer]] or [[service]] said.
type contact struct {
	declared.Entry
	records []wire.Record
	err     error
}

func (c contact) judge(d plan.Declared) finding {
	subject := status.DescribeEntry(c.Entry)
	switch {
	case errors.Is(c.err, declared.ErrConfined):
		return c.withRecords(warning("printer", subject+" answers, but "+c.err.Error(), declared.ConfinedRemedy), d)
	case c.err != nil && c.Printer != nil:
		return fault("printer", subject+" is missing: "+escape.Error(c.err).Error(),
			"check its uri and any pin, that it is on with IPP enabled, and that no firewall keeps this machine from it")
	case c.err != nil:
		return fault("service", subject+" is missing: "+escape.Error(c.err).Error(),
			"check its host and port, that it is running, and that no firewall keeps this machine from it")
	case c.Service != nil && c.Service.Check:
		return ok("service", subject+" accepts connections")
	case c.Service != nil:
		return ok("service", subject+" is listed without a check")
	case len(c.records) == 0:
		return warning("printer", subject+" answers, but has no shared queue",
			`share one on that server: "lpadmin -p QUEUE -o printer-is-shared=true"`)
	}
	return c.withRecords(ok("printer", subject+" answers, and gets these records"), d)
}

func (c contact) withRecords(f finding, d plan.Declared) finding {
	if slices.ContainsFunc(c.records, listsCUPSQueue) {
		host := c.Host() + "." + dnssd.URLHost(d.HostDomain)
		f.details = append(f.details, `clients that find it by DNS need "ServerAlias `+host+`" in its cupsd.conf, or CUPS answers them 400`)
	}
	for _, r := range c.records[:min(len(c.records), maxRecords)] {
		f.details = append(f.details, recordText(r, d))
	}
	if len(c.records) > maxRecords {
		f.details = append(f.details, fmt.Sprintf("and %d more", len(c.records)-maxRecords))
	}
	return f
}

func listsCUPSQueue(r wire.Record) bool {
	subtype, _ := r.Name.Cut()
	return r.Type == dns.TypePTR && subtype == "_cups"
}

// recordText writes a record of .local with the names that clients get.
func recordText(r wire.Record, d plan.Declared) string {
	translate := func(name wire.Name) (wire.Name, bool) {
		if _, parent := name.Cut(); parent.Equal(dnssd.Local) {
			return name.Rebase(dnssd.Local, d.HostDomain)
		}
		return name.Rebase(dnssd.Local, d.Domain)
	}
	if translated, fits := r.MapNames(translate); fits {
		r = translated
	}
	if owner, fits := translate(r.Name); fits {
		r.Name = owner
	}
	return fmt.Sprintf("%v %v %s", r.Name, dns.Type(r.Type), r.DataText())
}
