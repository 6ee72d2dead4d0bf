//go:build linux

package packaging

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/pelletier/go-toml/v2"
)

// Each .toml in testdata/released is what release cc1215a made of the .uci beside it.
// Those of a later release are in a directory there that is named for its commit.
// TestOpenWrtPackage covers the one other option, config_file.
func TestOpenWrtKeepsReleasedOptions(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	decode := func(text string) (tables map[string]any) {
		if err := toml.Unmarshal([]byte(text), &tables); err != nil {
			t.Fatal(err)
		}
		return tables
	}
	for _, name := range []string{"shipped", "every-option", "22102a3/shipped", "22102a3/closed-link", "22102a3/every-option"} {
		o.write("etc/config/sdproxy", read(t, "testdata/released", name+".uci"))
		o.init("start")
		if diff := cmp.Diff(decode(read(t, "testdata/released", name+".toml")), decode(o.file(tomlFile))); diff != "" {
			t.Errorf("%s.uci (-released +now):\n%s", name, diff)
		}
	}
	// allow_printing leaves no trace in the TOML.
	o.expectOpen("guest tcp/853 udp/5353", "guest>* tcp/443 tcp/631", "guest>things tcp/515 tcp/631 tcp/9100",
		"lan tcp/853 udp/5353", "lan>* tcp/631", "lan>things tcp/515 tcp/631 tcp/9100", "things tcp/853 udp/5353")

	disabled := strings.Replace(o.file("etc/config/sdproxy"), "option enabled '1'", "option enabled '0'", 1)
	o.write("etc/config/sdproxy", disabled)
	if told := o.init("start"); strings.Contains(told, "procd_open_instance") || o.file(dropinFile) != "" {
		t.Errorf("with enabled '0', it starts or dnsmasq still forwards to it:\n%s", told)
	}
}
