package plan

import (
	"strings"
	"testing"
)

func TestDeclaredDomains(t *testing.T) {
	in := func(label string) string {
		return "[[printer]];uri='ipp://192.0.2.9/';domain='" + label + ".home.arpa';"
	}
	for _, c := range []struct{ name, file, shares, want string }{
		{"own, with a rule", in("far") + "[[printer.rule]];clients=['guest']", "", "zone far []; rule [10.0.3.0/24] [guest] all []"},
		{"shared", in("far"), "far.home.arpa:lan", "zone far []; shared [] [lan] all [*]; link lan; mirror far [*] [*]; omit [far]"},
		{"merged", in("far") + "[[merge]];domain='all.home.arpa';from=['*.home.arpa']", "all.home.arpa:wg0", "zone far []; shared [] [wg0] all [*]"},
		{"a link's", iot + in("IOT"), "", "zone iot [10.0.2.0/24]; link iot"},
		{"a pattern's", in("eth0-20"), "eth0.2[0]:wg0", "zone eth0-20 [10.0.20.0/24]; shared [] [wg0] all [*]; link eth0.20"},
		{"an absent interface's share applies", in("eth1-7"), "eth1.*:wg0", "zone eth1-7 []; shared [] [wg0] all [*]"},
		{"an absent interface's rule applies", in("vlan7") + "[[link]];interface='vlan*';[[link.rule]];clients=['guest']", "",
			"zone vlan7 []; rule [10.0.3.0/24] [guest] all []"},
		{"a target is told of its own domain", lan + in("lan"), "iot:lan",
			"zone lan [10.0.1.0/24]; zone iot [10.0.2.0/24]; shared [] [lan] all [*]; link lan; mirror iot [*] [*]; omit [iot]; link iot"},
	} {
		_, p := planOf(t, c.file, c.shares)
		if got := strings.Join(outline(p), "; "); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", c.name, got, c.want)
		}
	}
}
