//go:build linux

package packaging

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const uci = `
config sdproxy 'main'
	list clients 'lan'
	list clients 'wan'
config link
	option network 'iot'
config rule
	option link 'iot'
	list clients 'guest'
	list services 'printers'
	list deny_instances 'Say "no" * $(reboot)'
	option deny_devices '192.168.20.200'
config rule
	option link 'iot'
config mirror
	option from 'iot'
	option to 'lan'
	option services 'printers cast'
	list hosts 'nas.local'
	list hosts '*'
`

func TestOpenWrtPackage(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	expectContains(t, read(t, o.root, "CONTROL/control"), "Require-User: sdproxy:sdproxy")
	expectContains(t, read(t, o.root, "CONTROL/conffiles"), "/etc/config/sdproxy")
	o.init("start")
	o.expectOpen("lan tcp/853 udp/5353")

	o.write("etc/config/sdproxy", uci)
	before := o.flash()
	told := o.init("start")
	o.expectOpen("guest tcp/853", "lan tcp/853 udp/5353", "things tcp/853 udp/5353")
	// procd reads the files that it watches at every reload.
	expectContains(t, told, "procd_set_param file /usr/share/sdproxy/stamp /var/run/sdproxy/capabilities.json\n")
	expectContains(t, o.file("usr/share/sdproxy/stamp"), strings.Fields(o.sh("sha256sum /usr/sbin/sdproxy"))[0])
	expectContains(t, told, "procd_add_reload_trigger sdproxy", "procd_add_reload_interface_trigger iot")
	expectContains(t, read(t, o.root, "tmp/run/sdproxy/sdproxy.toml"), `deny_instances = ["Say \"no\" * $(reboot)", ]`, `clients = ["br-guest", ]`,
		`deny_devices = ["192.168.20.200", ]`, `hosts = ["nas.local", "*", ]`)
	o.supervise()
	o.startDnsmasq()
	expectPrinter(t, o.laptop, "iot.home.arpa")
	expectContains(t, o.laptop.Run("dig", "+short", "lb._dns-sd._udp.house", "PTR", "printer.iot.home.arpa", "A"), "iot.home.arpa.\n192.168.20.9")
	o.laptop.Start(filepath.Join(o.root, "usr/sbin/sdproxy"), "browse", "--insecure").Expect(`\+ Office`)
	testnet.Eventually(t, "the mirror answers", func() bool {
		out, _ := o.laptop.Try("dig", "+short", "+time=1", "-p", "5353", "printer.local", "A")
		return out == "192.168.20.9\n"
	})
	for line := range strings.Lines(o.flash()) {
		if kept := strings.TrimSpace(read(t, o.root, "lib/upgrade/keep.d/sdproxy")); !strings.Contains(before, line) && !strings.HasPrefix(line, "."+kept+"state/tls.") {
			t.Errorf("written to flash: %s", line)
		}
	}

	// A reload or restart that changes nothing, or that is wrong, disturbs nothing.
	o.take("tmp/dnsmasq.starts")
	good, rules := o.file(tomlFile), len(o.rules)
	for _, more := range []string{"", "config rule\noption link 'oit'\n", "config rule\noption link 'iot'\nlist services 'printres'\n"} {
		o.write("etc/config/sdproxy", uci+more)
		expectContains(t, o.init("reload"), "procd_send_signal sdproxy")
		expectContains(t, o.init("restart"), "procd_open_instance")
		o.supervise()
		if o.file("tmp/dnsmasq.starts") != "" || o.file(tomlFile) != good || len(o.rules) != rules {
			t.Errorf("%q changed something", more)
		}
	}
	expectContains(t, read(t, o.root, "tmp/syslog"), "not opening the firewall for 'wan'", "a rule is for 'oit'", `"printres" is not a service type`)

	o.init("stop")
	o.supervise()
	o.expectOpen()
	if left, _ := filepath.Glob(filepath.Join(o.root, "tmp/dnsmasq*/*")); len(left) > 0 || o.file("tmp/dnsmasq.starts") != "quick\n" {
		t.Errorf("stop left %q, or did not restart dnsmasq", left)
	}

	// Without ujail, and with the operator's own file.
	if err := os.Remove(filepath.Join(o.root, "sbin/ujail")); err != nil {
		t.Fatal(err)
	}
	o.write("etc/config/sdproxy", uci)
	o.init("start")
	o.supervise()
	expectContains(t, o.router.Run("dig", "+short", "-p", "8766", "_dns-push-tls._tcp.iot.home.arpa", "SRV"), " 8853 ")
	o.write("etc/mine.toml", "listen = {dns = [\"127.0.0.1:5300\"], tls = [\":8853\"]}\n[[link]]\ninterface = \"br-iot\"\ndomain = \"mine.example\"\n")
	o.write("etc/config/sdproxy", "config sdproxy 'main'\noption config_file '/etc/mine.toml'\n")
	o.init("start")
	o.supervise()
	expectContains(t, o.file(dropinFile), "server=/mine.example/127.0.0.1#5300")
}

func TestOpenWrtNeverBreaksDnsmasq(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	const link = "config link\noption network 'iot'\n"
	o.write("etc/config/sdproxy", "config sdproxy 'main'\noption client_subnet '1'\n"+link)
	for range 2 { // its own drop-in is no conflict
		o.init("start")
		expectContains(t, read(t, o.root, dropinFile), "add-subnet")
	}
	// The proxy still trusts dnsmasq after a mistake, so dnsmasq must still name its clients.
	good := o.file("etc/config/sdproxy")
	o.write("etc/config/sdproxy", link+"config rule\n")
	o.init("reload")
	expectContains(t, o.file(dropinFile), "strip-subnet")
	o.write("etc/config/sdproxy", good)

	for file, content := range map[string]string{
		"etc/config/dhcp":                "option addsubnet '24'\n",
		"etc/dnsmasq.conf":               "add-subnet=24\n",
		"tmp/dnsmasq.first.d/other.conf": "add-subnet\n",
	} {
		former, _ := os.ReadFile(filepath.Join(o.root, file))
		o.write(file, string(former)+content)
		o.init("start")
		if strings.Contains(read(t, o.root, dropinFile), "add-subnet") {
			t.Errorf("add-subnet is in both the drop-in and %s", file)
		}
		o.write(file, string(former))
	}

	o.write("etc/config/sdproxy", "config sdproxy 'main'\noption config_file '/missing'\n")
	if _, err := o.try("/etc/init.d/sdproxy start"); err == nil {
		t.Error("it started without its file")
	}
	if _, err := os.Stat(filepath.Join(o.root, dropinFile)); err == nil {
		t.Error("dnsmasq still forwards to a proxy that is not running")
	}
}

func TestOpenWrtLeavesDnsmasqAlone(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	o.router.Plug("wg0", "100.64.0.1/24")
	o.write("tmp/sdproxy.ipk", "")
	o.write("tmp/sdproxy.apk", "")
	o.write("etc/config/sdproxy", "config share\noption from 'iot'\noption to 'lan wg0'\n")
	expectStarts := func(cause, want string) {
		t.Helper()
		if got := o.take("tmp/dnsmasq.starts"); got != want {
			t.Errorf("after %s, dnsmasq's starts are %q, not %q", cause, got, want)
		}
	}
	o.sh(pageBlock(t, "opkg"))
	o.supervise()
	expectStarts("the install", "quick\n")

	o.setUp("iot", false, "address flush dev br-iot")
	o.setUp("wg0", false, "link delete wg0")
	o.setUp("iot", true, "address add 192.168.20.1/24 dev br-iot")
	expectStarts("a flap", "")

	for _, manager := range []string{"opkg", "apk"} {
		former := o.proxy
		o.sh(newBinary)
		o.sh(pageBlock(t, manager))
		o.supervise()
		if o.proxy == former {
			t.Errorf("after an upgrade by %s, the former binary still runs", manager)
		}
		expectStarts("an upgrade by "+manager, "")
	}

	o.setUp("iot", false, "address flush dev br-iot")
	o.setUp("iot", true, "address add 192.168.21.1/24 dev br-iot")
	expectStarts("a new subnet", "quick\n")
	expectContains(t, o.file(dropinFile), "21.168.192.in-addr.arpa")

	// The last share takes everything along.
	o.write("etc/config/sdproxy", "config sdproxy 'main'\n")
	told := o.init("reload")
	if strings.Contains(told, "procd_open_instance") || o.file(dropinFile) != "" {
		t.Errorf("with nothing to serve, the drop-in is %q and procd is told:\n%s", o.file(dropinFile), told)
	}
	o.expectOpen()
}

func TestOpenWrtFollowsFirewallZones(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	o.write("etc/config/sdproxy", "config link\noption network 'iot'\n")
	o.init("start")
	const zone = "config zone\noption name 'renamed'\n"
	for _, c := range []struct{ zone, warning string }{
		{"list network 'iot'", ""},
		{"list network 'iot2'", "'iot': it is in no zone"},
		{"list device 'br-iot'", ""},
		{"list device 'br-+'\nlist device '!br-iot'", "'iot': it is in no zone"},
		{"list device 'eth0'\nlist device 'br-+'", ""},
		{"list network 'iot'\noption enabled '0'", "'iot': it is in no zone"},
		{"list device '!eth+'", ""},
		{"list device 'br-i*'\noption masq '1'", "faces the Internet"},
	} {
		o.take("tmp/syslog")
		o.write("etc/config/firewall", zone+c.zone+"\n")
		o.sh("reload_config")
		t.Log(c.zone)
		if c.warning == "" {
			o.expectOpen("renamed tcp/853 udp/5353")
		} else {
			o.expectOpen()
			expectContains(t, o.file("tmp/syslog"), c.warning)
		}
	}
}
