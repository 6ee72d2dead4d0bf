package snippet

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	local  = "listen.dns = ['127.0.0.1:5300']\n"
	remote = "listen.dns = ['192.168.1.1:53']\n"
	signed = "dnssec.enabled = true\n"
)

func link(domain string) string {
	return fmt.Sprintf("[[link]]\ninterface = 'iot'\ndomain = %q\nhost_domain = 'hosts.example.com'\n", domain)
}

func generate(t *testing.T, resolver, text string, options Options) (string, error) {
	t.Helper()
	cfg, err := config.Parse("test.toml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	s, err := For(resolver, cfg, plan.Make(cfg, nil), options)
	return s.Text, err
}

func TestLines(t *testing.T) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	signer, err := dnssec.New(key)
	if err != nil {
		t.Fatal(err)
	}
	_, ds, _ := strings.Cut(fmt.Sprint(signer.DS(wire.MustName("_dns-sd._udp.lan"))), " DS ")
	iot, anchors := link("iot.home.arpa"), Options{Anchors: true}
	for _, c := range []struct {
		resolver, config string
		options          Options
		want, unwanted   string
	}{
		{"unbound", local + iot, Options{}, `domain-insecure: "_dns-sd._udp.lan."`, "trust-anchor"},
		{"unbound", local + signed + iot, Options{}, `trust-anchor: "_dns-sd._udp.lan. DS ` + ds, "domain-insecure"},
		{"unbound", local + "query_wait = '6s'\n" + iot, Options{}, "tcp-auth-query-timeout: 7500", "Note"},
		{"unbound", local + iot, Options{ClientSubnet: true}, "# Note: --client-subnet changes nothing", "add-subnet"},
		{"bind", remote + iot, anchors, "validate-except {", "static-ds"},
		{"bind", remote + signed + iot, anchors, `"_dns-sd._udp.lan." static-ds`, "validate-except"},
		{"powerdns", remote + iot, Options{}, "network-timeout=3000", "max-total-msec"},
		{"powerdns", remote + "query_wait = '6s'\n" + iot, Options{}, "network-timeout=7500\nmax-total-msec=15000", "Note"},
		{"powerdns", local + iot, Options{}, "set addresses", "addNTA"},
		{"powerdns", local + signed + iot, anchors, `addTA([[_dns-sd._udp.lan.]], "` + ds, "addNTA"},
		{"systemd-resolved", local + "query_wait = '6s'\n" + iot, Options{}, "lower query_wait", "DNSSEC="},
		{"systemd-resolved", local + iot, anchors, "\n_dns-sd._udp.lan\n", "#"}, // which is no comment there
		{"knot-resolver", local + "query_wait = '10s'\n" + iot, Options{}, "-- Note: knot-resolver waits 10s", "#"},
		{"dnsmasq", local + link("Büro.home.arpa"), Options{}, "server=/home.arpa/", "ü"},
		{"dnsmasq", local + link("Büro.hosts.example.com"), Options{}, "server=/hosts.example.com/", "server=/example.com/"},
		{"dnsmasq", local + link("Living Room.example.com"), Options{}, "server=/Living Room.example.com/", "server=/example.com/"},
		{"pihole", local + iot, Options{}, "# Note: Pi-hole 6 gives expired answers", "add-subnet"},
		{"Pihole", local + iot, Options{ClientSubnet: true}, "add-subnet=32,128", "Note"},
		{"adguard", "listen.dns = ['[fd00::1]:53']\n" + iot, Options{}, "[/iot.home.arpa/][fd00::1]:53", "Private"},
		{"adguard", remote + iot + "reverse = ['fd00:20::/32', '198.51.100.0/24']\n", Options{}, "# [/0.2.0.0.0.0.d.f.ip6.arpa/]", "# [/100."},
	} {
		c.options.Signer = func() (*dnssec.Signer, error) { return signer, nil }
		got, err := generate(t, c.resolver, c.config, c.options)
		if err != nil || !strings.Contains(got, c.want) || strings.Contains(got, c.unwanted) {
			t.Errorf("%s: want %q and no %q, got %v:\n%s", c.resolver, c.want, c.unwanted, err, got)
		}
	}
}

func TestASitesDomainStaysWithTheSite(t *testing.T) {
	const hub = remote + `[[remote]]
domain = "east.example.net"
host_domain = "east-hosts.example.net"
[[remote]]
domain = "west.example.net"
server = "10.0.0.21:853"
[[merge]]
domain = "all.example.net"
from = ["east.example.net", "west.example.net"]
`
	for _, r := range resolvers {
		for _, options := range []Options{{}, {Anchors: r.anchors != nil}} {
			got, err := generate(t, r.name, hub, options)
			lines := regexp.MustCompile(`(?m)^.* Note: .*$`).ReplaceAllString(got, "")
			// The hub finds east through the resolver, and would be sent to itself.
			forwardsWest := r.name != "bind"
			if err != nil || !strings.Contains(lines, "all.example") || strings.Contains(lines, "east") || strings.Contains(lines, "west") != forwardsWest {
				t.Errorf("%s: %v\n%s", r.name, err, got)
			}
			if !options.Anchors && !strings.Contains(got, "Note: east.example.net is left out") {
				t.Errorf("%s does not say what it leaves out:\n%s", r.name, got)
			}
		}
	}
}

func TestASiteNeedsOneDelegation(t *testing.T) {
	got, err := generate(t, "bind", remote+link("iot.east.example.net")+"[[merge]]\ndomain = 'east.example.net'\nfrom = ['*.east.example.net']\n", Options{})
	if err != nil || !strings.Contains(got, "\neast.example.net. 300 NS") || strings.Contains(got, "iot.east") {
		t.Errorf("%v\n%s", err, got)
	}
}

func TestErrors(t *testing.T) {
	iot := link("iot.home.arpa")
	noKey := Options{Signer: func() (*dnssec.Signer, error) { return nil, errors.New("permission denied") }}
	for _, c := range []struct {
		resolver, config string
		options          Options
		want             string
	}{
		{"dnsmasq", link("Büro.example.com"), Options{}, "move it under home.arpa"},
		{"dnsmasq", link("a.Büro.example.com"), Options{}, `forwarding all of "example.com`},
		{"dnsmasq", link("Büro.lan"), Options{}, "dnsmasq cannot name"},
		{"dnsmasq", "enumeration.domains = ['Büro.example.com']\n" + iot, Options{}, "dnsmasq cannot name"},
		{"pihole", link("Büro.example.com"), Options{}, "Pi-hole cannot name"},
		{"adguard", link("Living Room.example.com"), Options{}, "AdGuard Home cannot name"},
		{"unbound", signed + iot, noKey, "as a user who can read it: permission denied"},
		{"unbound", iot, Options{Anchors: true}, "leave out --anchors"},
		{"bind", iot, Options{}, "port 53"},
		{"knot-resolver", iot, Options{Target: netip.MustParseAddrPort("[fe80::1%a')]:53")}, "cannot send to"},
		{"powerdns", iot, Options{Target: netip.MustParseAddrPort("0.0.0.0:53")}, "cannot send to"},
		{"coredns", iot, Options{}, "systemd-resolved, pihole, adguard"},
	} {
		got, err := generate(t, c.resolver, local+c.config, c.options)
		if err == nil || !strings.Contains(err.Error(), c.want) || got != "" {
			t.Errorf("%s with\n%s: got %q, %v; want an error with %q", c.resolver, c.config, got, err, c.want)
		}
	}
}

func TestADomainStaysText(t *testing.T) {
	for _, r := range resolvers {
		for _, mark := range []string{"\n", "\"", "'", "]]", "/", "#", ";", ",", "=", "%", `\\`, `\.`, "ü"} {
			for _, options := range []Options{{}, {Anchors: r.anchors != nil}} {
				got, err := generate(t, r.name, remote+link("aa"+mark+"zz.home.arpa"), options)
				escaped := regexp.MustCompile(`aa(\\{1,2}\d{3})+zz`).FindAllString(got, -1)
				if err != nil || len(escaped) == 0 || len(escaped) != strings.Count(got, "zz") {
					t.Errorf("%s with %q: %v\n%s", r.name, mark, err, got)
				}
			}
		}
	}
}

func TestThePageHasWhatIsPrinted(t *testing.T) {
	page, err := os.ReadFile("../../../docs/reference/resolvers.md")
	if err != nil {
		t.Fatal(err)
	}
	blocks := map[string]string{}
	for _, match := range regexp.MustCompile("(?s)<!-- (\\S+) -->\n```\\w*\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		blocks[match[1]] = match[2]
	}
	for _, resolver := range Resolvers() {
		text := blocks["sdproxy"]
		switch resolver {
		case "pihole": // the page refers to dnsmasq's
			continue
		case "bind":
			text = strings.Replace(text, "127.0.0.1:5300", ":53", 1)
		}
		if got, err := generate(t, resolver, text, Options{}); got != blocks[resolver] {
			t.Errorf("the block for %s should be (%v):\n%s", resolver, err, got)
		}
	}
}
