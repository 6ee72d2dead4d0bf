package status

import (
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/wire"
)

// DescribeEntry names a [[service]] or [[printer]]. The text is safe to print.
func DescribeEntry(e declared.Entry) string {
	switch {
	case e.Service != nil:
		return "service " + wire.Printable(e.Service.Name) + " (" + e.Service.Type + ")"
	case e.Printer.Name != "":
		return "printer " + wire.Printable(e.Printer.Name) + " (" + wire.Printable(e.Printer.URI) + ")"
	}
	return "printer " + wire.Printable(e.Printer.URI)
}

// OmittedQueues says what to do about a server that is over the limits.
func OmittedQueues(s declared.Status) string {
	_, reason := troubleOf(s)
	return reason + "; " + overLimits.remedy
}

// Declared is the state of the services and printers of one domain.
type Declared struct {
	Domain  wire.Name
	Entries func() []declared.Status
}

// declaredJSON is an item of /api/v1/declared.
type declaredJSON struct {
	Kind   string `json:"kind"` // printer or service
	Domain string `json:"domain"`
	Name   string `json:"name,omitempty"`
	Type   string `json:"type,omitempty"`
	URI    string `json:"uri,omitempty"`
	State  string `json:"state"` // unasked, up or down
	// Problem says why it is not listed.
	Problem   string   `json:"problem,omitempty"`
	Instances []string `json:"instances"`
}

func (h *Handler) declared() []declaredJSON {
	items := []declaredJSON{}
	for _, d := range h.daemon.State().Declared {
		for _, s := range d.Entries() {
			items = append(items, declaredItem(d.Domain, s))
		}
	}
	return items
}

func declaredItem(domain wire.Name, s declared.Status) declaredJSON {
	item := declaredJSON{Domain: catalog.Display(domain), State: s.State.String(), Instances: []string{}}
	if s.Service != nil {
		item.Kind, item.Name, item.Type = "service", wire.Printable(s.Service.Name), s.Service.Type
	} else {
		item.Kind, item.Name, item.URI = "printer", wire.Printable(s.Printer.Name), wire.Printable(s.Printer.URI)
	}
	k, reason := troubleOf(s)
	item.Problem = reason
	if k == overLimits {
		item.Problem = OmittedQueues(s)
	}
	for _, local := range s.Instances {
		if name, fits := local.Rebase(dnssd.Local, domain); fits {
			item.Instances = append(item.Instances, catalog.Display(name))
		}
	}
	return item
}

func (s *sheet) addDeclared(d Declared) {
	counts := map[declared.State]uint64{}
	for _, e := range d.Entries() {
		counts[e.State]++
	}
	for _, state := range []declared.State{declared.Unasked, declared.Up, declared.Down} {
		s.add("declared_entries", counts[state], label("domain", catalog.Display(d.Domain)), label("state", state.String()))
	}
}
