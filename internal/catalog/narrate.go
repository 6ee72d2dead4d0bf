package catalog

import (
	"cmp"
	"context"
	"fmt"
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

// Narrate reports each service when it is whole, and then as it changes, until
// ctx ends or report fails. It hides the steps by which a service comes and goes.
func (c *Catalog) Narrate(ctx context.Context, report func(Event) error) error {
	type pending struct {
		Service
		due time.Time
	}
	told, waiting := map[wire.Name]Event{}, map[wire.Name]pending{}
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
		next := time.Hour
		for _, name := range slices.SortedFunc(maps.Keys(waiting), func(a, b wire.Name) int { return cmp.Compare(a.String(), b.String()) }) {
			if left := time.Until(waiting[name].due); left > 0 {
				next = min(next, left)
				continue
			}
			event, isNews := eventFor(waiting[name].Service, told)
			delete(waiting, name)
			if isNews {
				if err := report(event); err != nil {
					return err
				}
			}
		}
		timer.Reset(next)
		select {
		case <-ctx.Done():
			return nil
		case <-c.wake:
		case <-timer.C:
		}
	}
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
