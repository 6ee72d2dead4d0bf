//go:build linux

package packaging

import (
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/testnet"
)

// unpackIPK returns a directory with the package's files, and its control
// files in CONTROL.
func unpackIPK(t *testing.T, ipk string) string {
	t.Helper()
	root := t.TempDir()
	run(t, nil, "sh", "-ec", `cd "$1"; chmod 755 .; mkdir CONTROL
		tar -xzOf "$0" ./data.tar.gz | tar -xz
		tar -xzOf "$0" ./control.tar.gz | tar -xz -C CONTROL`, ipk, root)
	return root
}

// An openwrt is a root directory with BusyBox, dnsmasq, the package, and
// stand-ins for OpenWrt's shell libraries.
type openwrt struct {
	*testing.T
	router, laptop *testnet.Host
	root           string
}

func newOpenWrt(t *testing.T) *openwrt {
	testnet.Need(t, "busybox", "dnsmasq", "ldd")
	o := &openwrt{T: t}
	o.router, o.laptop = newRouter(t, "br-iot")
	o.root = unpackIPK(t, build(t, "ipk", runtime.GOARCH, "1.0.0"))
	for name, content := range map[string]string{
		"etc/rc.common":   read(t, "testdata/rc.common"),
		"etc/passwd":      "root:x:0:0::/:/bin/sh\nsdproxy:x:900:900::/:/bin/false\n",
		"etc/group":       "root:x:0:\nsdproxy:x:900:\n",
		"etc/config/dhcp": "config dnsmasq 'first'\noption domain 'house'\n",
		"etc/config/firewall": "config zone\noption name 'lan'\nlist network 'lan'\nconfig zone\noption name 'things'\nlist network 'iot'\n" +
			"config zone\noption name 'guest'\nlist network 'guest'\nconfig zone\noption name 'outside'\noption network 'wan wan6'\noption masq '1'\n",
		"etc/init.d/dnsmasq":       "#!/bin/sh\necho $1 >>/tmp/dnsmasq.calls\n",
		"lib/functions/network.sh": "network_get_device() { eval \"$1=br-$2\"; }\n",
		"sbin/ujail":               "",
	} {
		o.write(name, content)
	}
	o.router.Run("sh", "-ec", `cd "$0"; mkdir -p bin tmp/run dev proc; ln -s tmp var; mount -t proc proc proc
		for device in dev/null dev/urandom; do touch $device; mount --bind /$device $device; done
		for program in busybox dnsmasq; do
			cp "$(command -v $program)" bin/
			for library in $(ldd bin/$program | grep -o '/[^ ]*'); do install -D "$library" ".$library"; done
		done
		for applet in $(busybox --list); do [ -e bin/$applet ] || ln -s busybox bin/$applet; done`, o.root)
	t.Cleanup(func() {
		if syslog, _ := os.ReadFile(filepath.Join(o.root, "tmp/syslog")); t.Failed() {
			t.Logf("syslog:\n%s", syslog)
		}
	})
	return o
}

func (o *openwrt) write(name, content string) {
	path := filepath.Join(o.root, name)
	if os.MkdirAll(filepath.Dir(path), 0o755) != nil || os.WriteFile(path, []byte(content), 0o755) != nil {
		o.Fatalf("cannot write %s", name)
	}
}

// init runs the init script under ash, and returns what procd was told.
func (o *openwrt) init(action string) string {
	o.Helper()
	o.router.Run("env", "-i", "PATH=/bin:/usr/sbin", "/usr/sbin/chroot", o.root, "/etc/init.d/sdproxy", action)
	return read(o.T, o.root, "tmp/procd")
}

// spawn does what procd would.
func (o *openwrt) spawn(told string) *testnet.Process {
	param := func(name string) []string {
		return strings.Fields(regexp.MustCompile(`procd_set_param ` + name + ` (.*)`).FindStringSubmatch(told)[1])
	}
	expectContains(o.T, told, "procd_set_param user sdproxy", "procd_set_param respawn")
	caps := "+sys_chroot"
	if strings.Contains(told, "procd_set_param capabilities") {
		caps += ",+net_bind_service"
	}
	p := o.router.Start("sh", append([]string{"-c", `cd "$0" && exec "$@"`, o.root,
		"setpriv", "--reuid=900", "--regid=900", "--clear-groups", "--inh-caps=" + caps, "--ambient-caps=" + caps, "env", param("env")[0], "chroot", "."}, param("command")...)...)
	p.Expect(`"ready"`)
	o.write("tmp/running", "")
	return p
}

func (o *openwrt) flash() string {
	return run(o.T, nil, "sh", "-c", `cd "$0" && find . -path ./tmp -prune -o -type f -printf '%p %T@\n' | sort`, o.root)
}

func firewall(told string) (rules []string) {
	for _, m := range regexp.MustCompile(`src (\w+)\n.*proto (\w+)\n.*dest_port (\d+)`).FindAllStringSubmatch(told, -1) {
		rules = append(rules, strings.Join(m[1:], " "))
	}
	return rules
}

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
	o := newOpenWrt(t)
	expectContains(t, read(t, o.root, "CONTROL/control"), "Require-User: sdproxy:sdproxy")
	expectContains(t, read(t, o.root, "CONTROL/conffiles"), "/etc/config/sdproxy")
	if got := firewall(o.init("start")); strings.Join(got, ", ") != "lan udp 5353, lan tcp 853" {
		t.Errorf("as installed, the firewall gets %q", got)
	}

	o.write("etc/config/sdproxy", uci)
	before := o.flash()
	told := o.init("start")
	if got := firewall(told); strings.Join(got, ", ") != "lan udp 5353, things udp 5353, guest tcp 853, lan tcp 853, things tcp 853" {
		t.Errorf("the firewall gets %q", got)
	}
	expectContains(t, told, "procd_add_reload_trigger sdproxy", "procd_add_reload_interface_trigger iot", "procd_set_config_changed firewall")
	expectContains(t, read(t, o.root, "tmp/run/sdproxy/sdproxy.toml"), `deny_instances = ["Say \"no\" * $(reboot)", ]`, `clients = ["br-guest", ]`,
		`hosts = ["nas.local", "*", ]`)
	proxy := o.spawn(told)
	dropin := filepath.Join(o.root, "tmp/dnsmasq.first.d")
	o.router.Dnsmasq("stop-dns-rebind\nbogus-priv\nlocalise-queries\nlocal=/house/\nconf-dir=" + dropin)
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
	calls, good := read(t, o.root, "tmp/dnsmasq.calls"), read(t, o.root, "tmp/run/sdproxy/sdproxy.toml")
	for _, more := range []string{"", "config rule\noption link 'oit'\n", "config rule\noption link 'iot'\nlist services 'printres'\n"} {
		o.write("etc/config/sdproxy", uci+more)
		expectContains(t, o.init("reload"), "procd_send_signal sdproxy")
		expectContains(t, o.init("restart"), "procd_open_instance")
		if read(t, o.root, "tmp/dnsmasq.calls") != calls || read(t, o.root, "tmp/run/sdproxy/sdproxy.toml") != good {
			t.Errorf("%q changed something", more)
		}
	}
	expectContains(t, read(t, o.root, "tmp/syslog"), "not opening the firewall for 'wan'", "a rule is for 'oit'", `"printres" is not a service type`)

	proxy.Stop(syscall.SIGTERM)
	o.init("stop")
	if left, _ := filepath.Glob(filepath.Join(o.root, "tmp/dnsmasq*/*")); len(left) > 0 || read(t, o.root, "tmp/dnsmasq.calls") != calls+"running\nrestart\n" {
		t.Errorf("stop left %q, or did not restart dnsmasq", left)
	}

	// Without ujail, and with the operator's own file.
	if err := os.Remove(filepath.Join(o.root, "sbin/ujail")); err != nil {
		t.Fatal(err)
	}
	o.write("etc/config/sdproxy", uci)
	proxy = o.spawn(o.init("start"))
	expectContains(t, o.router.Run("dig", "+short", "-p", "8766", "_dns-push-tls._tcp.iot.home.arpa", "SRV"), " 8853 ")
	proxy.Stop(syscall.SIGTERM)
	o.write("etc/mine.toml", "listen = {dns = [\"127.0.0.1:5300\"], tls = [\":8853\"]}\n[[link]]\ninterface = \"br-iot\"\ndomain = \"mine.example\"\n")
	o.write("etc/config/sdproxy", "config sdproxy 'main'\noption config_file '/etc/mine.toml'\n")
	o.spawn(o.init("start"))
	expectContains(t, read(t, dropin, "sdproxy.conf"), "server=/mine.example/127.0.0.1#5300")
}

func TestOpenWrtNeverBreaksDnsmasq(t *testing.T) {
	o := newOpenWrt(t)
	const dropin, link = "tmp/dnsmasq.first.d/sdproxy.conf", "config link\noption network 'iot'\n"
	o.write("etc/config/sdproxy", "config sdproxy 'main'\noption client_subnet '1'\n"+link)
	for range 2 { // its own drop-in is no conflict
		o.init("start")
		expectContains(t, read(t, o.root, dropin), "add-subnet")
	}
	for file, content := range map[string]string{
		"etc/config/dhcp":                "option addsubnet '24'\n",
		"etc/dnsmasq.conf":               "add-subnet=24\n",
		"tmp/dnsmasq.first.d/other.conf": "add-subnet\n",
	} {
		former, _ := os.ReadFile(filepath.Join(o.root, file))
		o.write(file, string(former)+content)
		if o.init("start"); strings.Contains(read(t, o.root, dropin), "add-subnet") {
			t.Errorf("add-subnet is in both the drop-in and %s", file)
		}
		o.write(file, string(former))
	}

	o.write("etc/config/sdproxy", "config sdproxy 'main'\noption config_file '/missing'\n")
	if _, err := o.router.Try("chroot", o.root, "/etc/init.d/sdproxy", "start"); err == nil {
		t.Error("it started without its file")
	}
	if _, err := os.Stat(filepath.Join(o.root, dropin)); err == nil {
		t.Error("dnsmasq still forwards to a proxy that is not running")
	}
}
