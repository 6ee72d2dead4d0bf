package catalog

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/wire"
)

// resolveWait is how long a new service is held back while parts are missing.
const resolveWait = 500 * time.Millisecond

// An Event is a service's arrival, change or departure, for output.
type Event struct {
	Kind string `json:"event"` // add, update or remove
	Summary
}

// String returns e as one line, for people.
func (e Event) String() string {
	field := func(text string) string { return escape.Field(escape.Relax(text)) }
	sign := map[string]string{"add": "+", "update": "~", "remove": "-"}[e.Kind]
	fields := []string{sign + " " + field(e.Instance), field(e.Type + "." + e.Domain)}
	if e.SSDP {
		fields[1] = e.Type + " in " + field(e.Domain)
	}
	if e.Kind != "remove" && e.Host != "" {
		fields = append(fields, fmt.Sprint(field(e.Host), ":", e.Port), strings.Trim(fmt.Sprint(e.Addresses), "[]"))
	}
	if e.Kind != "remove" && len(e.TXT) > 0 {
		quoted := make([]string, len(e.TXT))
		for i, text := range e.TXT {
			quoted[i] = escape.Quote(escape.Relax(text))
		}
		fields = append(fields, strings.Join(quoted, " "))
	}
	return strings.Join(slices.DeleteFunc(fields, func(text string) bool { return text == "" }), "  ")
}

// Settled hides the steps by which a service comes and goes. Each time that the
// catalog wakes, until ctx ends, it yields the changed services, if any, that are
// whole, are gone, or have waited long enough for a part.
func (c *Catalog) Settled(ctx context.Context) iter.Seq[[]Service] {
	type pending struct {
		Service
		due time.Time
	}
	return func(yield func([]Service) bool) {
		waiting := map[wire.Name]pending{}
		timer := time.NewTimer(0)
		defer timer.Stop()
		for {
			for _, s := range c.Changes() {
				p := pending{s, time.Now()}
				if len(s.Lists) > 0 && !s.Resolved() {
					p.due = cmp.Or(waiting[s.Name.Fold()].due, p.due.Add(resolveWait))
				}
				waiting[s.Name.Fold()] = p
			}
			var settled []Service
			next := time.Hour
			for _, name := range slices.SortedFunc(maps.Keys(waiting), func(a, b wire.Name) int { return cmp.Compare(a.String(), b.String()) }) {
				if left := time.Until(waiting[name].due); left > 0 {
					next = min(next, left)
					continue
				}
				settled = append(settled, waiting[name].Service)
				delete(waiting, name)
			}
			timer.Reset(next)
			if !yield(settled) {
				return
			}
			select {
			case <-ctx.Done():
				return
			case <-c.wake:
			case <-timer.C:
			}
		}
	}
}

// Narrate reports each service when it has settled, and then as it changes, until
// ctx ends or report fails.
func (c *Catalog) Narrate(ctx context.Context, report func(Event) error) error {
	told := map[wire.Name]Event{}
	for services := range c.Settled(ctx) {
		for _, s := range services {
			if event, isNews := eventFor(s, told); isNews {
				if err := report(event); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// eventFor compares a service with what has been told of it, and updates that.
func eventFor(s Service, told map[wire.Name]Event) (event Event, isNews bool) {
	last, known := told[s.Name.Fold()]
	if len(s.Lists) == 0 {
		delete(told, s.Name.Fold())
		return Event{"remove", last.Summary}, known
	}
	event = Event{"update", s.Summary()}
	told[s.Name.Fold()] = event
	if !known {
		return Event{"add", event.Summary}, true
	}
	return event, event.String() != last.String()
}

// Collect returns the services that are there when done is closed, in order.
func (c *Catalog) Collect(ctx context.Context, done <-chan struct{}) []Service {
	found := map[wire.Name]Service{}
	for finished := false; !finished; {
		select {
		case <-ctx.Done():
			return nil
		case <-done:
			finished = true
		case <-c.wake:
		}
		for _, s := range c.Changes() {
			found[s.Name.Fold()] = s
			if len(s.Lists) == 0 {
				delete(found, s.Name.Fold())
			}
		}
	}
	return slices.SortedFunc(maps.Values(found), func(a, b Service) int { return cmp.Compare(a.Name.String(), b.Name.String()) })
}
