package config

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"unicode/utf16"
)

const link = "[[link]]\ninterface = \"br-iot\"\n"

func ExampleParse() {
	_, err := Parse("sdproxy.toml", []byte("[[link]]\ninterface = \"br-iot\"\ndomian = \"iot.home.arpa\"\n"))
	fmt.Println(err)
	// Output: sdproxy.toml:3: link.domian: unknown key; did you mean "domain"?
}

func TestErrorsNameTheLineTheKeyAndTheRemedy(t *testing.T) {
	for text, want := range map[string]string{
		"":                                          "nothing to serve",
		"[limits]\nsesions = 1":                     `f:2: limits.sesions: unknown key; did you mean "sessions"?`,
		"[[links]]\ninterface = \"a\"":              `f:1: links: unknown key; did you mean "link"?`,
		link + "allow = []":                         `f:3: link.allow: unknown key; "allow" belongs at the top`,
		"dns = []":                                  `f:1: dns: unknown key; did you mean "listen.dns"?`,
		"zzzzzz = 1":                                `f:1: zzzzzz: unknown key; "sdproxy reference-config" lists`,
		"[listen]\ndrafts = [{adress = \":1\"}]":    `f:2: listen.drafts.adress: unknown key; did you mean "address"?`,
		"[listen]\ndns = \":53\"":                   "f:2: listen.dns: wrong kind of value; write a list",
		"[link]\ninterface = \"a\"\n[link]":         "f:3: ",
		"[limits]\nrecords = \"5\"":                 "f:2: limits.records: wrong kind of value; write a whole number",
		"[push]\nport = 70000":                      "f:2: push.port: wrong kind of value; write a number from 0 to 65535",
		"[dnssec]\nenabled = \"yes\"":               "f:2: dnssec.enabled: wrong kind of value; write true or false",
		"allow = []\nquery_wait = 5\n" + link:       `f:2: query_wait: "5" is not a length of time`,
		"query_wait = \"1h\"\n" + link:              "f:1: query_wait: 1h0m0s is out of range",
		"hostname = “a.b”":                          "curly quotes",
		"\nhostname = a.b":                          "f:2: hostname: ",
		"allow = [\n\"private\",\n\"10.0.0.0/33\"]": `f:3: allow: "10.0.0.0/33" is not a network`,
		"allow = [\"192.168.1\"]":                   "is not a network",
		"addresses = [\"x\"]":                       "f:1: addresses: ",
		"# caf\xe9\n":                               "f:1: not UTF-8",
		"[listen]\ndns = [\"53\"]\n" + link:         `f:2: listen.dns: "53" is not an address to listen on`,
		"[listen]\ntls = [\":53\"]\n" + link:        "f:2: listen.tls: \":53\" is taken by listen.dns",
		"[limits]\nrecords = 0\n" + link:            "f:2: limits.records: must be at least 1",
		"[tls]\ncert = \"c\"\n" + link:              "f:2: tls.cert: needs key",
		link + "[[link]]\ndomain = \"a.b\"":         "f:3: link.interface: no interface is named",
		link + link:                                 `f:4: link.interface: "br-iot" is in two links`,
		link + "domain = \"a..b\"":                  "f:3: link.domain: name \"a..b\": empty label",
		link + "domain = \"a.local\"":               "f:3: link.domain: \"a.local.\" is in .local",
		link + "domain = \"a.b \"":                  "has a space at the start or end",
		link + "domain = \"home.arpa\"":             "f:3: link.domain: \"home.arpa.\" holds the hostname",
		link + "[[link]]\ninterface = \"b\"\ndomain = \"BR-IOT.home.arpa.\"": "f:5: link.domain: \"BR-IOT.home.arpa.\" is already a link.domain",
		"[[link]]\ninterface = \"vlan*\"\ndomain = \"a.b\"":                  "f:3: link.domain: the interface is a pattern",
		link + "[[link.rule]]\n[[link.rule]]\nservices = [\"ipp\"]":          `f:5: link.rule.services: "ipp" is not a service type`,
		link + "[[link.mirror]]\nfrom = \"x.y\"\nservices = [\"cast\"]":      `f:4: link.mirror.from: "x.y." is not served here`,
		link + "[[link.mirror]]\nfrom = \"br-iot.home.arpa\"":                "f:3: link.mirror.services: is missing",
		link + "[[merge]]\ndomain = \"all.x\"\nfrom = [\"*.x\"]":             "f:5: merge.from: ",
		"[[remote]]\ndomain = \"a.b\"\npin = \"p\"\ninsecure = true":         "f:1: remote: has insecure and pin",
		"[listen]\ndrafts = [{address = \":1\", dialect = \"x\"}]\n" + link:  `f:2: listen.drafts: dialect "x" is not one of`,
		"#" + strings.Repeat(" ", maxFileLen):                                "larger than 4 MiB",
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestEveryWayToSaveAFileReadsTheSame(t *testing.T) {
	const clean = "# Café\n[[link]]\ninterface = \"br-iot\"\ndomain = \"Café.home.arpa\"\n"
	want, err := Parse("f", []byte(clean))
	if err != nil {
		t.Fatal(err)
	}
	inUTF16 := func(order binary.AppendByteOrder, text string) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	for form, text := range map[string]string{
		"BOM":                "\uFEFF" + clean,
		"CRLF":               strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE":           inUTF16(binary.LittleEndian, "\uFEFF"+strings.ReplaceAll(clean, "\n", "\r\n")),
		"UTF-16BE":           inUTF16(binary.BigEndian, "\uFEFF"+clean),
		"UTF-16 with no BOM": inUTF16(binary.LittleEndian, clean),
		"final dot":          strings.Replace(clean, "arpa", "arpa.", 1),
	} {
		if got, err := Parse("f", []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v", form, err)
		}
	}
	if _, err := Parse("f", []byte(clean+"[[merge]]\ndomain = \"all.x\"\nfrom = [\"CAFé.Home.Arpa.\"]")); err != nil {
		t.Errorf("another case: %v", err)
	}
}

func TestTheReferenceHasEveryKeyAndIsValidWithAllOfThem(t *testing.T) {
	if _, err := Parse("reference", []byte(reference)); err != nil {
		t.Error(err)
	}
	examples := regexp.MustCompile(`(?m)^#([\[a-z])`).ReplaceAllString(reference, "$1")
	if _, err := Parse("reference", []byte(examples)); err != nil {
		t.Error(err)
	}
	doc := &document{text: []byte(regexp.MustCompile(`(?m)^#+([\[a-z])`).ReplaceAllString(reference, "$1"))}
	doc.index()
	shown := map[string]bool{}
	for _, key := range doc.keys {
		shown[withoutIndexes(key.path)] = true
	}
	anyRule := regexp.MustCompile(`^\w+\.rule`)
	for key := range schema() {
		if !shown[key] && !shown[anyRule.ReplaceAllString(key, "link.rule")] && !strings.HasPrefix(key, "listen.drafts.") {
			t.Errorf("%s is not in the reference", key)
		}
	}
}

func TestDefaultsAndPaths(t *testing.T) {
	c, err := Parse("/etc/x/f", []byte("state_dir = \"state\"\nallow = []\n[[link]]\ninterface = \"eth0.*\"\n[[link.rule]]\nservices = []\n"))
	if err != nil {
		t.Fatal(err)
	}
	l, _ := c.Links[0].For("eth0.20")
	if c.StateDir != "/etc/x/state" || len(c.Allow) != 0 || c.Listen.DNS[0] != ":53" || l.HostDomain.String() != "eth0-20.home.arpa." {
		t.Errorf("%+v", c)
	}
	if rule := l.Rules[0]; rule.Services == nil || rule.Clients != nil {
		t.Error("an empty list and an absent one cannot be told apart")
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(reference))
	f.Add([]byte("link = [{interface = 'a', rule = [{clients = ['a']}]}]\nlisten.dns = 1"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := Parse("f", data); (c == nil) == (err == nil) || err != nil && strings.ContainsRune(err.Error(), 0x1B) {
			t.Fatalf("got %v and %q", c, err)
		}
	})
}
