package catalog_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/wire"
)

// DNS Push adds a TXT a second before it removes the one that it replaces.
func TestAPushedTXTIsNotShownBesideItsFormerValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var push func([]wire.Change)
		c := catalog.New(func(q wire.Question, deliver func([]wire.Change)) func() {
			if q.Type == dns.TypeTXT {
				push = deliver
			}
			return func() {}
		})
		name := wire.MustName("P._ipp._tcp.a.example")
		c.Resolve(name)
		for _, step := range []struct {
			text    string // none: time passes
			removed bool
			want    []string
		}{
			{"a", false, []string{"a"}}, {"b", false, []string{"b"}}, {"a", true, []string{"b"}},
			{"c", false, []string{"c"}}, {"", false, []string{"b", "c"}},
			{"d", false, []string{"b", "c"}}, {"c", true, []string{"b", "d"}},
		} {
			if step.text == "" {
				time.Sleep(5 * time.Second)
			} else {
				push([]wire.Change{{Record: wire.NewTXT(name, 10, step.text), Removed: step.removed}})
			}
			s := c.Changes()[0]
			got := s.Texts()
			for _, txt := range s.OtherTXTs {
				got = append(got, txt.Texts()...)
			}
			slices.Sort(got)
			if !slices.Equal(got, step.want) {
				t.Errorf("%+v: got %q", step, got)
			}
		}
	})
}
