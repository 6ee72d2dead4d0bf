package catalog_test

import (
	"testing"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/wire"
)

func TestAnEventShowsWhereEachTextEnds(t *testing.T) {
	for _, c := range []struct {
		name string
		txt  []string
		want string
	}{
		{"My P._ipp._tcp.z", nil, `+ My P  _ipp._tcp.z`},
		{"P._ipp._tcp.z", []string{"a", "b c"}, `+ P  _ipp._tcp.z  "a" "b c"`},
		{"P._ipp._tcp.z", []string{`a" "b c`}, `+ P  _ipp._tcp.z  "a\" \"b c"`},
		{"P._ipp._tcp.z", []string{`a\`, ""}, `+ P  _ipp._tcp.z  "a\\" ""`},
		{" P  Q ._ipp._tcp.z", nil, `+ \032P\032\032Q\032  _ipp._tcp.z`},
		{"P\n\u202e._ipp._tcp.z", nil, `+ P\010\226\128\174  _ipp._tcp.z`},
		{"Apple\u00a0TV._ipp._tcp.z", []string{"fn=❤\ufe0f"}, "+ Apple\u00a0TV  _ipp._tcp.z  \"fn=❤\ufe0f\""},
		{`P._a\._tcp\.b._tcp.z`, nil, `+ P  _a\._tcp\.b._tcp.z`},
	} {
		name := wire.MustName(c.name)
		s := catalog.Service{Name: name, TXT: wire.NewTXT(name, 10, c.txt...)}
		if got := (catalog.Event{Kind: "add", Summary: s.Summary()}).String(); got != c.want {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}
