package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestShareErrors(t *testing.T) {
	const share = "[[share]]\n"
	for text, want := range map[string]string{
		share + "to = 'lan'":                                                 "f:1: share.from: is missing",
		share + "from = 'iot'":                                               "f:1: share.to: is missing",
		share + "from = 'iot.example'\nto = 'lan'":                           `f:2: share.from: "iot.example" is not served here`,
		share + "from = '10.0.0.1'\nto = 'lan'":                              "f:2: share.from: ",
		share + "from = 'iot'\nto = ['lan', 'iot']":                          `f:3: share.to: "iot" would be shared with itself`,
		share + "from = 'iot'\nto = '10.0.0.0/8'":                            `f:3: share.to: "10.0.0.0/8" is a network`,
		share + "from = 'iot'\nto = 'lan.home.arpa'":                         `f:3: share.to: "lan.home.arpa" is a domain`,
		share + "from = 'iot'\nto = [1]":                                     "f:3: share.to: wrong kind of value; write an interface",
		share + "from = 'iot'\nto = 'lan'\nhosts = ['a.b']":                  "f:4: share.hosts: ",
		share + "from = 'iot'\nto = 'lan'\nservice = []":                     `f:4: share.service: unknown key; did you mean "services"?`,
		share + "from = 'sdproxy'\nto = 'lan'":                               "holds the hostname",
		link + share + "from = 'br-iot.home.arpa'\nto='br-iot'":              "shared with itself",
		link + "domain = 'a.home.arpa'\n" + share + "from = 'a'\nto = 'lan'": "f:5: share.from: \"a\" would be served as",
		link + "[[link.rule]]\nhosts = ['']":                                 "f:4: link.rule.hosts: ",
		link + "[[link.mirror]]\nfrom = 'br-iot'\nservices = ['all']":        "f:4: link.mirror.from: is this link's own",
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestASuffixMustFitInNames(t *testing.T) {
	for suffix, want := range map[string]string{
		"": "", "parents": "", "Chez Mémé": "", "flat-2": "", strings.Repeat("é", 12): "",
		strings.Repeat("é", 13): "keep it to 24 bytes",
		"a.b":                   "write letters", "(parents)": "write letters", "-parents": "write letters", " ": "write letters",
		"a  b": "write letters", "a\nb": "write letters", "a\u200bb": "write letters",
	} {
		for key, table := range map[string]string{
			"share": "[[share]]\nfrom = 'iot'\nto = 'lan'\n", "link.mirror": mirror + "hosts = ['nas']\n",
		} {
			_, err := Parse("f", fmt.Appendf(nil, "%ssuffix = %q", table, suffix))
			switch {
			case want == "" && err == nil:
			case want == "", err == nil, !strings.Contains(err.Error(), key+".suffix: "), !strings.Contains(err.Error(), want):
				t.Errorf("%s, %q:\n got %v\nwant %s", key, suffix, err, want)
			}
		}
	}
}

func TestOnlySharesLeavePort53Alone(t *testing.T) {
	const share = "[[share]]\nfrom = 'eth0.20'\nto = 'lan'\n"
	for text, want := range map[string]string{
		share:                                "[:8766]",
		share + link:                         "[:53]",
		"listen = {dns = [':53']}\n" + share: "[:53]",
		"listen.dns = []\n" + share:          "[]",
	} {
		c, err := Parse("f", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(c.Listen.DNS); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
