package config

import (
	"fmt"
	"strings"
	"testing"
)

const (
	printer = "[[printer]]\ndomain = 'far.example'\nuri = 'ipp://192.0.2.9/ipp/print'\n"
	service = "[[service]]\ndomain = 'far.example'\nname = 'Wiki'\ntype = '_http._tcp'\nhost = 'wiki'\naddresses = ['192.0.2.8']\nport = 80\n"
)

func TestDeclaredErrors(t *testing.T) {
	with := func(old, replacement string) string { return strings.Replace(service, old, replacement, 1) }
	var long []string
	for i := range 40 {
		long = append(long, fmt.Sprintf("'%d=%0240d'", i, 0))
	}
	for _, c := range [][2]string{
		{with("domain = 'far.example'", ""), "f:1: service.domain: is missing"},
		{with("far.example", "far.local"), "f:2: service.domain: "},
		{with("far.example", "home.arpa"), "holds the hostname"},
		{with("Wiki", ""), "f:3: service.name: is missing"},
		{with("Wiki", strings.Repeat("é", 32)), "f:3: service.name: is 64 bytes long"},
		{with("'Wiki'", `"a\u001bb"`), `f:3: service.name: "a\x1bb" has a control character`},
		{with("_http._tcp", "http"), `f:4: service.type: "http" is `},
		{with("_http._tcp", "_a b._tcp"), "is not a service type"},
		{with("_http._tcp", "printers"), "is a set of types"},
		{with("_http._tcp", "_a._sub._http._tcp"), "is a subtype"},
		{with("'wiki'", "'192.0.2.8'"), `f:5: service.host: "192.0.2.8" is an address`},
		{with("'wiki'", "'http://wiki'"), "is not a host's name"},
		{with("'192.0.2.8'", ""), `f:5: service.host: "wiki" has no addresses`},
		{with("'wiki'", "'wiki.example.com'"), `f:6: service.addresses: "wiki.example.com" is a full DNS name`},
		{with("192.0.2.8", "224.0.0.1"), "f:6: service.addresses: 224.0.0.1 is no address"},
		{with("192.0.2.8", "fe80::1"), "works only on its own network"},
		{with("80", "0"), "f:7: service.port: is missing or 0"},
		{with("_tcp", "_udp") + "check = true", "f:8: service.check: "},
		{service + "subtypes = ['_a._sub']", "f:8: service.subtypes: "},
		{service + "txt = ['=a']", "f:8: service.txt: "},
		{service + "txt = ['a=1', 'A=2']", "is there twice"},
		{service + fmt.Sprintf("txt = ['a=%0254d']", 0), "is 256 bytes long"},
		{service + "txt = [" + strings.Join(long, ",") + "]", "bytes in all"},
		{service + with("Wiki", "WIKI"), `f:10: service.name: "WIKI" is already a _http._tcp service in this domain, on line 3`},
		{service + strings.NewReplacer("Wiki", "B", ".8", ".7").Replace(service), `f:13: service.addresses: the host "wiki" has other addresses on line 6`},
		{"[[printer]]\ndomain = 'a.b'", "f:1: printer.uri: is missing"},
		{strings.Replace(printer, "ipp:", "lpd:", 1), "f:3: printer.uri: "},
		{printer + "pin = 'x'", "f:4: printer.pin: "},
		{printer + printer, "f:6: printer.uri: "},
		{printer + "[[remote]]\ndomain = 'far.example'", `f:2: printer.domain: "far.example." is a remote.domain`},
		{printer + link + "[[merge]]\ndomain = 'far.example'\nfrom = ['br-iot.home.arpa']", `f:2: printer.domain: "far.example." is a merge.domain`},
		{printer + "[[printer.rule]]\n" + link + "domain = 'far.example'", "f:4: printer.rule: "},
		{printer + "[[printer.rule]]\n[[link]]\ninterface = 'f*'\ndomain = '{interface}.example'", `is the domain of the link "far"`},
		{service + "[[service.rule]]\n" + printer + "[[printer.rule]]", `f:12: printer.rule: "far.example." has rules already, on line 8`},
	} {
		if _, err := Parse("f", []byte(c[0])); err == nil || !strings.Contains(err.Error(), c[1]) {
			t.Errorf("%.200q:\n got %v\nwant %s", c[0], err, c[1])
		}
	}
}

func TestDeclaredEntriesAreEnough(t *testing.T) {
	for text, want := range map[string]string{
		printer: "[:53]",
		service + "subtypes = ['_a', 'b']\ntxt = ['']":                                    "[:53]",
		printer + "[[share]]\nfrom = 'far.example'\nto = 'lan'":                           "[:8766]",
		strings.Replace(printer, ".example", "", 1) + "[[share]]\nfrom = 'far'\nto='lan'": "[:8766]",
		printer + link + "[[link.mirror]]\nfrom = 'far.example'\nservices = ['all']":      "[:53]",
	} {
		c, err := Parse("f", []byte(text))
		if err != nil {
			t.Errorf("%q: %v", text, err)
		} else if got := fmt.Sprint(c.Listen.DNS); got != want || len(c.ImpliedLinks()) > 0 {
			t.Errorf("%q: got %s and %v, want %s and no link", text, got, c.ImpliedLinks(), want)
		}
	}
}

func BenchmarkParse2000Printers(b *testing.B) {
	for _, scheme := range []string{"ipp", "wrong"} {
		var text []byte
		for i := range 2000 {
			text = fmt.Appendf(text, "[[printer]]\ndomain = 'far.example'\nuri = '%s://192.0.2.9/%d'\n", scheme, i)
		}
		b.Run(scheme, func(b *testing.B) {
			for b.Loop() {
				if _, err := Parse("f", text); (err == nil) != (scheme == "ipp") {
					b.Fatal(err)
				}
			}
		})
	}
}
