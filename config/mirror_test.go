package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

const mirror = link + "[[link]]\ninterface = \"lan\"\n[[link.mirror]]\nfrom = \"br-iot.home.arpa\"\n"

func TestAMirrorMayHaveOnlyHosts(t *testing.T) {
	c, err := Parse("f", []byte(mirror+`hosts = ["NAS.local", "pi.LOCAL.", "esp-*", "*.local"]`))
	if err != nil {
		t.Fatal(err)
	}
	if got := c.Links[1].Mirrors[0].Hosts; !slices.Equal(got, []string{"nas", "pi", "esp-*", "*"}) {
		t.Errorf("got %q", got)
	}
}

func TestAWrongHostIsToldItsRemedy(t *testing.T) {
	for host, want := range map[string]string{
		"":                      `"*" for every host`,
		".local":                "is empty",
		"192.168.20.8":          "is an address",
		"fd00::8":               "is an address",
		"nas, pi":               "write each by itself",
		"esp-[0-9]":             "* is any text",
		"nas..local":            "is not a host's name",
		"_smb._tcp.local":       "list it in services",
		"nas.br-iot.home.arpa":  `without its domain, like "nas"`,
		strings.Repeat("a", 64): "63 bytes",
	} {
		_, err := Parse("f", fmt.Appendf(nil, "%shosts = [\"pi\", %q]", mirror, host))
		if err == nil || !strings.HasPrefix(err.Error(), "f:7: link.mirror.hosts: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", host, err, want)
		}
	}
}

func TestTheReferenceListsEverySet(t *testing.T) {
	listed := regexp.MustCompile(`(?s)or the sets (.*?)\.`).FindString(reference)
	for _, name := range dnssd.SetNames() {
		if !regexp.MustCompile(`\b` + name + `\b`).MatchString(listed) {
			t.Errorf("%s is not in %q", name, listed)
		}
	}
}
