package config_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
)

const pin = "sha256/47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="

func TestInvitations(t *testing.T) {
	for text, server := range map[string]string{
		"sdproxy://10.8.0.1:853?pin=" + pin:                                                          "10.8.0.1:853",
		" SDPROXY://10.8.0.1/?later=1&pin=" + pin + "\n":                                             "10.8.0.1:853",
		"sdproxy://[fd00::1]:8853?pin=" + pin:                                                        "[fd00::1]:8853",
		"sdproxy://[fe80::1%25wg0]:853?pin=" + pin:                                                   "[fe80::1%wg0]:853",
		"sdproxy://home.example.net?pin=" + strings.NewReplacer("+", "%2B", "/", "%2F").Replace(pin): "home.example.net:853",
	} {
		got, err := config.ParseInvitation(text)
		if err != nil || got != (config.Invitation{Server: server, Pin: pin}) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
		if again, err := config.ParseInvitation(got.String()); err != nil || again != got {
			t.Errorf("%v came back as %v, %v", got, again, err)
		}
	}
	for text, cause := range map[string]string{
		"10.8.0.1:853":                          "does not begin with sdproxy://",
		"sdproxy://10.8.0.1:853":                "has no pin",
		"sdproxy://10.8.0.1:853?pin=sha256/...": "cut short",
		"sdproxy://:853?pin=" + pin:             "has no address",
		"sdproxy://10.8.0.1:0?pin=" + pin:       "port",
		"sdproxy://10.8.0.1:x?pin=" + pin:       "port",
		"sdproxy://me@10.8.0.1?pin=" + pin:      "more than an address",
		"sdproxy://10.8.0.1?pin=a&pin=" + pin:   "more than one pin",
	} {
		if _, err := config.ParseInvitation(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", text, err, cause)
		}
	}
}

func parseJoin(keys string) (*config.Config, error) {
	return config.Parse("test", fmt.Appendf(nil, "[[join]]\ninvitation = 'sdproxy://10.8.0.1?pin=%s'\n%s", pin, keys))
}

func TestAJoinIsAShare(t *testing.T) {
	for _, c := range []struct{ keys, target, suffix string }{
		{"", "sdp-10-8-0-1", ""},
		{"name = 'My Home'\nkeep_names = false", "sdp-my-home", "My Home"},
		{"to = 'lan'", "lan", "10-8-0-1"},
		{"to = 'lan'\nname = 'parents'", "lan", "parents"},
		{"to = 'lan'\nname = 'Zoe\u0308'", "lan", "Zoe\u0308"},
		{"to = 'lan'\nkeep_names = true", "lan", ""},
	} {
		cfg, err := parseJoin(c.keys)
		if err != nil {
			t.Fatal(err)
		}
		if s := cfg.Joins[0].Share(); !slices.Equal(s.To, []string{c.target}) || s.Suffix != c.suffix {
			t.Errorf("%q: to %q with the suffix %q", c.keys, s.To, s.Suffix)
		}
		if slices.Contains(cfg.Listen.DNS, ":53") {
			t.Errorf("%q takes port 53", c.keys)
		}
	}
}

func TestMistakesInAJoin(t *testing.T) {
	for keys, cause := range map[string]string{
		"to = []":                            "test:3: join.to: is empty",
		"to = '10.0.0.0/8'":                  "is a network",
		"name = 'a.b'":                       "test:3: join.name",
		"hosts = ['']":                       "join.hosts",
		"[[join]]":                           "join.invitation: is missing",
		"[[join]]\ninvitation = 'https://x'": "does not begin with sdproxy://",
		"[[join]]\ninvitation = 'sdproxy://10.8.0.1?pin=" + pin + "'":            "two joins are called",
		"name = 'a'\n[[link]]\ninterface = 'x'\ndomain = 'x.a.joined.home.arpa'": "in use",
	} {
		if _, err := parseJoin(keys); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", keys, err, cause)
		}
	}
}
