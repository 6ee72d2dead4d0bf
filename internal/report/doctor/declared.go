package doctor

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// maxDetailed is how many working entries of a domain are shown one by one,
	// and how many missing ones.
	maxDetailed = 20
	// maxRecords is for a print server with very many queues.
	maxRecords  = 200
	maxContacts = 128
)

// A contact is what one [[printer]] or [[service]] said.
type contact struct {
	declared.Entry
	records []wire.Record
	err     error
}

// examineDeclared needs no running proxy. It gives a section for each domain, or
// for only if that is not the root.
func examineDeclared(ctx context.Context, p *plan.Plan, only wire.Name) (sections []section) {
	domains := slices.DeleteFunc(slices.Clone(p.Declared), func(d plan.Declared) bool {
		return !only.IsRoot() && !p.Includes(only, d.Domain)
	})
	contacts := make([][]contact, len(domains))
	var work errgroup.Group
	work.SetLimit(maxContacts)
	for i, d := range domains {
		contacts[i] = make([]contact, len(d.Entries))
		for j, e := range d.Entries {
			work.Go(func() error {
				records, err := declared.Examine(ctx, e)
				contacts[i][j] = contact{e, records, err}
				return nil
			})
		}
	}
	_ = work.Wait()
	for i, d := range domains {
		sections = append(sections, section{"declared in " + catalog.Display(d.Domain), judgeContacts(d, contacts[i])})
	}
	return sections
}

func judgeContacts(d plan.Declared, contacts []contact) []finding {
	var working, missing []finding
	for _, c := range contacts {
		if f := c.judge(d); f.grade == gradeOK {
			working = append(working, f)
		} else {
			missing = append(missing, f)
		}
	}
	if len(working) > maxDetailed {
		working = []finding{ok("declared", fmt.Sprintf(
			"%d of %d work; to see the records of one, give --config a file that has only it", len(working), len(contacts)))}
	}
	if len(missing) > maxDetailed {
		rest := note("declared", fmt.Sprintf("%d more are missing; the status page lists them", len(missing)-maxDetailed))
		if hasFault(missing[maxDetailed:]) {
			rest.grade = gradeFault
		}
		missing = append(missing[:maxDetailed], rest)
	}
	return append(working, missing...)
}

func (c contact) judge(d plan.Declared) finding {
	subject := status.DescribeEntry(c.Entry)
	switch {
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
	f := ok("printer", subject+" answers, and gets these records")
	for _, r := range c.records[:min(len(c.records), maxRecords)] {
		f.details = append(f.details, recordText(r, d))
	}
	if len(c.records) > maxRecords {
		f.details = append(f.details, fmt.Sprintf("and %d more", len(c.records)-maxRecords))
	}
	return f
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
