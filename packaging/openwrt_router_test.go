//go:build linux

package packaging

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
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

// builtIPK spares each test a build of its own.
var builtIPK struct {
	sync.Mutex
	content string
}

func nativeIPK(t *testing.T) string {
	builtIPK.Lock()
	defer builtIPK.Unlock()
	if builtIPK.content == "" {
		builtIPK.content = read(t, build(t, "ipk", runtime.GOARCH, "1.0.0"))
	}
	return builtIPK.content
}

const (
	dropinFile = "tmp/dnsmasq.first.d/sdproxy.conf"
	tomlFile   = "tmp/run/sdproxy/sdproxy.toml"
	// nullSignal only tells whether a process lives.
	nullSignal = syscall.Signal(0)
)

// An openwrt is a router whose root directory has BusyBox, dnsmasq, the package,
// and the stand-ins in testdata/openwrt. Its methods play procd and firewall4.
type openwrt struct {
	*testing.T
	network                 *testnet.Network
	router, laptop, printer *testnet.Host
	root                    string

	proxy *testnet.Process
	// instance is what procd compares to decide on a restart.
	instance string
	// rules are those that the firewall took at its last reload.
	rules []firewallRule
}

func newOpenWrt(t *testing.T) *openwrt {
	testnet.Need(t, "busybox", "dnsmasq", "ldd", "dig", "setpriv")
	o := &openwrt{T: t, network: testnet.New(t)}
	o.router = o.network.Host("router").Plug("br-iot", "192.168.20.1/24").Plug("br-lan", "192.168.1.1/24")
	o.printer = o.network.Host("printer").Plug("br-iot", "192.168.20.9/24")
	simnet.NewDevice(o.printer.Multicast("br-iot"), simnet.Quirks{}, simnet.Printer("Office", "printer", "192.168.20.9")...)
	o.laptop = o.network.Host("laptop").Plug("br-lan", "192.168.1.50/24").Via("192.168.1.1")
	o.laptop.File("resolv.conf", "nameserver 192.168.1.1\n")
	o.root = unpackIPK(t, o.router.File("sdproxy.ipk", nativeIPK(t)))
	run(t, nil, "cp", "-R", "testdata/openwrt/.", o.root)
	o.router.Run("sh", "-ec", `cd "$0"; mkdir -p bin tmp/run dev proc; ln -s tmp var; mount -t proc proc proc
		for device in dev/null dev/urandom; do touch $device; mount --bind /$device $device; done
		for program in busybox dnsmasq; do
			cp "$(command -v $program)" bin/
			cp --parents --dereference $(ldd bin/$program | grep -o '/[^ ]*') .
		done
		chroot . /bin/busybox --install -s /bin`, o.root)
	o.sh("reload_config") // as at boot
	t.Cleanup(func() {
		if t.Failed() {
			syslog, _ := os.ReadFile(filepath.Join(o.root, "tmp/syslog"))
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

// file returns "" if there is none.
func (o *openwrt) file(name string) string {
	content, _ := os.ReadFile(filepath.Join(o.root, name))
	return string(content)
}

// take returns a file and empties it.
func (o *openwrt) take(name string) string {
	content := o.file(name)
	o.write(name, "")
	return content
}

func (o *openwrt) try(script string) (string, error) {
	return o.router.Try("env", "-i", "PATH=/sbin:/bin:/usr/sbin", "/usr/sbin/chroot", o.root, "/bin/sh", "-ec", script)
}

// sh runs a script under ash, and then the triggers that it sets off.
func (o *openwrt) sh(script string) string {
	o.Helper()
	const reload = "/etc/init.d/sdproxy reload"
	var printed string
	for range 4 {
		out, err := o.try(script)
		if err != nil {
			o.Fatalf("%s: %v\n%s", script, err, out)
		}
		printed += out
		events := strings.Fields(o.take("tmp/events"))
		if slices.Contains(events, "firewall") {
			o.reloadFirewall()
		}
		triggers := o.told("procd_add_reload_trigger")
		if !slices.ContainsFunc(events, func(event string) bool { return slices.Contains(triggers, event) }) {
			return printed
		}
		script = reload
	}
	o.Fatal("the triggers loop")
	return ""
}

// init runs the init script, and returns what procd was told.
func (o *openwrt) init(action string) string {
	o.Helper()
	o.sh("/etc/init.d/sdproxy " + action)
	return o.file("tmp/procd")
}

// told returns the arguments of each such call to procd.
func (o *openwrt) told(call string) (words []string) {
	for line := range strings.Lines(o.file("tmp/procd")) {
		if rest, found := strings.CutPrefix(line, call+" "); found {
			words = append(words, strings.Fields(rest)...)
		}
	}
	return words
}

// supervise does what procd would: it replaces the process if that has ended or
// was stopped, or if its command or a watched file has changed.
func (o *openwrt) supervise() {
	o.Helper()
	command := o.told("procd_set_param command")
	instance := strings.Join(command, " ")
	for _, name := range o.told("procd_set_param file") {
		instance += fmt.Sprintf(" %x", sha256.Sum256([]byte(o.file(name))))
	}
	if o.isRunning() && instance == o.instance {
		if len(o.told("procd_send_signal")) > 0 {
			o.proxy.Expect(`reloaded`)
		}
		return
	}
	if o.isRunning() {
		o.proxy.Signal(syscall.SIGTERM)
	}
	if o.proxy != nil {
		o.proxy.Stop(nullSignal) // a second SIGTERM would cut the goodbyes short
	}
	o.proxy, o.instance = nil, instance
	o.write("tmp/pid", "")
	if instance != "" {
		o.spawn(command)
	}
}

// isRunning reports whether the process lives, and has not been told to stop.
func (o *openwrt) isRunning() bool {
	return o.file("tmp/pid") != "" && o.proxy.Process.Signal(nullSignal) == nil
}

func (o *openwrt) spawn(command []string) {
	expectContains(o.T, o.file("tmp/procd"), "procd_set_param user sdproxy", "procd_set_param respawn", "procd_set_param stdout 1", "procd_set_param stderr 1")
	caps := "+sys_chroot"
	if len(o.told("procd_set_param capabilities")) > 0 {
		caps += ",+net_bind_service"
	}
	o.proxy = o.router.Start("sh", slices.Concat([]string{"-c", `cd "$0" && exec "$@"`, o.root,
		"setpriv", "--reuid=900", "--regid=900", "--clear-groups", "--inh-caps=" + caps, "--ambient-caps=" + caps, "env"},
		o.told("procd_set_param env"), []string{"chroot", "."}, command)...)
	o.proxy.Expect(`(?m)^ready `)
	o.write("tmp/pid", fmt.Sprint(o.proxy.Process.Pid))
}

// setUp takes a network down or brings it up, as netifd does.
func (o *openwrt) setUp(network string, up bool, ipCommands string) {
	o.Helper()
	o.router.Batch(ipCommands)
	o.sh(map[bool]string{true: "rm", false: "touch"}[up] + " /tmp/down." + network)
	if !slices.Contains(o.told("procd_add_reload_interface_trigger"), network) {
		o.Fatalf("%s has no trigger", network)
	}
	o.init("reload")
}

// A firewallRule has firewall4's options.
type firewallRule map[string]string

// reloadFirewall skips a rule whose zone does not exist, as firewall4 does.
func (o *openwrt) reloadFirewall() {
	isZone := func(name string) bool {
		return strings.Contains(o.file("etc/config/firewall"), "option name '"+name+"'")
	}
	o.rules = nil
	for _, object := range strings.Split(o.file("tmp/procd"), "json_add_object")[1:] {
		rule := firewallRule{}
		for _, m := range regexp.MustCompile(`json_add_string (\w+) (.*)`).FindAllStringSubmatch(object, -1) {
			rule[m[1]] = m[2]
		}
		if isZone(rule["src"]) && (rule["dest"] == "" || rule["dest"] == "*" || isZone(rule["dest"])) {
			o.rules = append(o.rules, rule)
		}
	}
}

// expectOpen takes "ZONE PORT..." for the router's own ports, and "ZONE>ZONE PORT..." for others.
func (o *openwrt) expectOpen(want ...string) {
	o.Helper()
	ports := map[string][]string{}
	for _, rule := range o.rules {
		path := strings.TrimSuffix(rule["src"]+">"+rule["dest"], ">")
		ports[path] = append(ports[path], rule["proto"]+"/"+rule["dest_port"])
	}
	var got []string
	for path, list := range ports {
		got = append(got, path+" "+strings.Join(slices.Sorted(slices.Values(list)), " "))
	}
	slices.Sort(got)
	if !slices.Equal(got, want) {
		o.Errorf("the firewall opens %q, not %q", got, want)
	}
}

// enforceFirewall drops all but DNS and what the rules let through.
func (o *openwrt) enforceFirewall() {
	testnet.Need(o.T, "nft")
	devices := map[string]string{"lan": "br-lan", "things": "br-iot", "guest": "br-guest"}
	subnets := map[string]string{"iot": "192.168.20.0/24"}
	var input, forward string
	for _, rule := range o.rules {
		match := fmt.Sprintf("iifname %s %s dport %s", devices[rule["src"]], rule["proto"], rule["dest_port"])
		switch rule["dest"] {
		case "":
			input += match + " accept\n"
		case "*":
			forward += fmt.Sprintf("iifname %s %s ip daddr %s accept\n", rule["device"], match, rule["dest_ip"])
		default:
			forward += fmt.Sprintf("iifname %s %s oifname %s ip daddr %s accept\n", rule["device"], match, devices[rule["dest"]], subnets[rule["dest_ip"]])
		}
	}
	o.router.Routes().Run("nft", "--file", o.router.File("fw4.nft", `flush ruleset
		table inet fw4 {
			chain input { type filter hook input priority 0; policy drop
				iif lo accept; ct state established accept; udp dport 53 accept; meta l4proto { igmp, icmpv6 } accept
				`+input+`}
			chain forward { type filter hook forward priority 0; policy drop
				ct state established accept
				`+forward+"}\n}\n"))
}

func (o *openwrt) startDnsmasq() {
	o.router.Dnsmasq("stop-dns-rebind\nbogus-priv\nlocalise-queries\nlocal=/house/\nconf-dir=" + filepath.Join(o.root, filepath.Dir(dropinFile)))
}

func (o *openwrt) flash() string {
	return run(o.T, nil, "sh", "-c", `cd "$0" && find . -path ./tmp -prune -o -type f -printf '%p %T@\n' | sort`, o.root)
}
