package wire_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

func TestAChangeSaysWhichItIs(t *testing.T) {
	r := wire.NewTXT(wire.MustName("a"), 10, "b")
	for _, verb := range []string{"%s", "%v", "%+v"} {
		got := fmt.Sprintf(verb, []wire.Change{{Record: r}, {Record: r, Removed: true}})
		if want := `[add a. 10 TXT "b" remove a. 10 TXT "b"]`; got != want {
			t.Errorf("%s gives %s, want %s", verb, got, want)
		}
	}
}

func TestDataOfEveryTypePrintsSafelyAndDistinctly(t *testing.T) {
	texts := []string{"", "a", "A", "a a", `a" "a`, `\`, `\027`, "\x1b", "\n", "\u202e", "\xff"}
	for rrtype := range dns.TypeToRR {
		printed := map[string]string{}
		for _, first := range texts {
			for _, rest := range [][]string{nil, {"a"}, {"a", "a"}} {
				r := wire.NewTXT(wire.Name{}, 0, append([]string{first}, rest...)...)
				r.Type = rrtype
				text := r.DataText()
				if strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
					t.Errorf("%v: %+q", dns.Type(rrtype), text)
				}
				if other, taken := printed[text]; taken {
					t.Errorf("%v: %q and %q both print as %s", dns.Type(rrtype), other, r.Data, text)
				}
				printed[text] = r.Data
			}
		}
	}
}

func TestANameDoesNotSeemToEndEarly(t *testing.T) {
	if got, want := wire.MustName("a. 10 TXT b\u00a0.z").String(), `a.\03210 TXT b\194\160.z.`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
