//go:build linux

package packaging

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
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
	testnet.Need(t, "busybox", "dnsmasq", "ldd", "dig", "setpriv", "nft")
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
		for program in busybox dnsmasq nft; do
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

// capabilities returns those that ujail would leave the process.
func (o *openwrt) capabilities() []string {
	var sets map[string][]string
	for _, name := range o.told("procd_set_param capabilities") {
		if err := json.Unmarshal([]byte(o.file(name)), &sets); err != nil {
			o.Fatal(err)
		}
		// A set that is left out would have every capability.
		for _, set := range []string{"effective", "ambient", "permitted", "inheritable"} {
			if len(sets[set]) == 0 || !slices.Equal(sets[set], sets["bounding"]) {
				o.Errorf("the set %s differs: %q", set, sets)
			}
		}
	}
	return sets["ambient"]
}

func (o *openwrt) spawn(command []string) {
	expectContains(o.T, o.file("tmp/procd"), "procd_set_param user sdproxy", "procd_set_param respawn", "procd_set_param stdout 1", "procd_set_param stderr 1")
	caps := "+sys_chroot"
	for _, name := range o.capabilities() {
		caps += ",+" + strings.ToLower(strings.TrimPrefix(name, "CAP_"))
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

func (o *openwrt) startDnsmasq() {
	o.router.Dnsmasq("stop-dns-rebind\nbogus-priv\nlocalise-queries\nlocal=/house/\nconf-dir=" + filepath.Join(o.root, filepath.Dir(dropinFile)))
}

func (o *openwrt) flash() string {
	return run(o.T, nil, "sh", "-c", `cd "$0" && find . -path ./tmp -prune -o -type f -printf '%p %T@\n' | sort`, o.root)
}
