//go:build linux

package packaging

import (
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	conffile = "/etc/sdproxy/sdproxy.toml"
	// Each change is a start or a reload, of which systemd allows few in a row.
	applyChange = "\nsystemctl reset-failed sdproxy; systemctl reload-or-restart sdproxy"
)

// makeFormerPackage writes first.deb beside deb: today's program, with the
// first release's configuration file and a unit that does not hand over.
func makeFormerPackage(t *testing.T, deb string) {
	t.Helper()
	run(t, nil, "sh", "-ec", `
		dpkg-deb --raw-extract "$0" "$1"
		cp testdata/first-release.toml "$1`+conffile+`"
		sed -i '/^RestartKillSignal=/d; /^RuntimeDirectory/d' "$1/lib/systemd/system/sdproxy.service"
		rm "$1/DEBIAN/preinst" "$1/DEBIAN/md5sums"
		sed -i 's/^Version:.*/Version: 0.9/' "$1/DEBIAN/control"
		dpkg-deb -Znone --build "$1" "$(dirname "$0")/first.deb"`, deb, filepath.Join(t.TempDir(), "root"))
}

type debian struct {
	*home
	*machine
	install string
}

func TestDebianPackage(t *testing.T) {
	testnet.Need(t, "apt", "lintian", "systemd-analyze", "systemd-nspawn", "man")
	t.Parallel()
	deb := build(t, "deb", runtime.GOARCH, "1.0.0")
	makeFormerPackage(t, deb)
	t.Run("lintian", func(t *testing.T) {
		t.Parallel()
		run(t, nil, "lintian", "--fail-on", "error", deb)
	})
	for name, test := range map[string]func(*testing.T, debian){"install": testInstall, "upgrade": testUpgrade, "handover": testHandover, "open": testOpen} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			install := strings.ReplaceAll(installBlock(t, "debian-install"), "amd64", runtime.GOARCH)
			d := debian{h, boot(t, h.router, filepath.Dir(deb)), install}
			d.expectDnsmasq()
			test(t, d)
		})
	}
}

func testInstall(t *testing.T, d debian) {
	expectContains(t, d.run(d.install), "Name a [[share]]")
	d.run("systemctl is-active sdproxy; sdproxy check; cp " + conffile + " /run/shipped.toml")
	d.await("journalctl -u sdproxy | grep 'nothing is served yet'")
	expectContains(t, d.laptop.Run("dig", "-p8766", "_ipp._tcp.eth7.home.arpa", "PTR"), "ANSWER: 0,")
	d.run("systemd-analyze verify --man=no sdproxy.service; systemd-analyze security --offline=true --threshold=25 sdproxy.service")
	expectContains(t, d.run("man --local-file /usr/share/man/man1/sdproxy-serve.1.gz"), "--link IFACE[=DOMAIN]", "SDPROXY_SHARE")
	expectContains(t, d.run("man --local-file /usr/share/man/man8/sdproxy-grant.8.gz"), "--revoke", "firewall", "join", "ssdp")
	expectContains(t, d.run("zcat /usr/share/doc/sdproxy/NOTICES.gz"), "==== github.com/miekg/dns ====", "The Go Authors")

	d.run(installBlock(t, "debian-share"))
	d.expectMirrored()
	d.expectServed("iot.home.arpa", "8766")
	d.expectDnsmasq()

	// A mistake leaves a running proxy alone, and a stopped one stopped.
	if out, err := d.try("echo mistake >>" + conffile + applyChange); err == nil {
		t.Errorf("the mistake was accepted:\n%s", out)
	}
	d.expectServed("iot.home.arpa", "8766")
	d.run("! systemctl restart sdproxy")
	d.expectGivenUp()

	// The documented commands start it again.
	d.run("cp /run/shipped.toml " + conffile + "\n" + installBlock(t, "debian-share"))
	d.expectServed("iot.home.arpa", "8766")

	// The example in the comments, with an address that is not there yet.
	d.run(`sed -E 's/^#([[a-z])/\1/; s/":8766"/&, "100.64.0.1:5300", "[fd00::1]:5300"/' /run/shipped.toml >` + conffile)
	expectContains(t, d.run("sdproxy check; systemctl reset-failed sdproxy; systemctl restart sdproxy"), "guest sees printers on iot")
	d.await("journalctl -u sdproxy | grep '100.64.0.1:5300: this machine has no such address'")
	d.router.Batch("address add 100.64.0.1/32 dev lan\naddress add fd00::1/64 dev lan")
	d.laptop.Batch("address add fd00::50/64 dev lan")
	for _, server := range []string{"@100.64.0.1", "@fd00::1"} {
		for _, transport := range []string{"+tcp", "+notcp"} {
			d.expectAnswer("192.168.20.9", server, "-p5300", transport, "printer.iot.home.arpa")
		}
	}
	d.joinByDropIn(t)
	d.purge(t)
}

// joinByDropIn shows that the unit as shipped may not make an interface, and that the drop-in is enough.
func (d debian) joinByDropIn(t *testing.T) {
	recipe := exampleInvitation.ReplaceAllLiteralString(installBlock(t, "debian-join"), parents(t, d.network, d.router, "/proc/"+d.init+"/root/usr/bin/sdproxy"))
	d.run("mountpoint -q /dev/net/tun || chmod 666 /dev/net/tun") // as udev does, but never to the real machine's
	d.run("cp /run/shipped.toml " + conffile + "; systemctl reset-failed sdproxy\n" + recipe)
	expectJoined(t, d.router)
	d.run("! sdproxy-grant --revoke join")
	d.await("journalctl -u sdproxy | grep CAP_NET_ADMIN")
}

func testOpen(t *testing.T, d debian) {
	const lacksNetAdmin = `grep -x 'CapBnd:.0*400' /proc/$(systemctl show sdproxy --value -p MainPID)/status`
	d.declareSets()
	d.run("dpkg --install dist/sdproxy_*.deb; sdproxy-grant firewal 2>&1 | grep usage; " + lacksNetAdmin)
	grant, share, _ := strings.Cut(installBlock(t, "debian-open"), "\n")

	d.run(share + lacksNetAdmin)
	d.await("journalctl -u sdproxy | grep 'sdproxy-grant firewall'")
	d.expectServed("iot.home.arpa", "8766")
	d.run(grant)
	d.expectOpened()
	d.run("sdproxy-grant --revoke firewall; " + lacksNetAdmin)
	d.run("systemctl reset-failed sdproxy; " + grant)
	d.shareTV(t)
	d.purge(t)
}

// shareTV shows that the unit lets the proxy fetch a description, and that the grant is enough to answer as the device.
func (d debian) shareTV(t *testing.T) {
	plugTV(t, d.network, "iot")
	grant, share, _ := strings.Cut(installBlock(t, "debian-ssdp"), "\n")
	d.run("systemctl reset-failed sdproxy; sdproxy-grant --revoke firewall\n" + share)
	expectTVAnswersFrom(t, d.laptop, "192.168.1.1")
	d.await("sdproxy devices | grep Den")
	d.run("systemctl reset-failed sdproxy; " + grant)
	expectTVAnswersFrom(t, d.laptop, tvAddress)
}

func testUpgrade(t *testing.T, d debian) {
	const installFirst, upgrade = "dpkg --install dist/first.deb", "dpkg --install dist/sdproxy_*.deb"

	// The former file wants port 53, and must not wait for dnsmasq to let go of it.
	expectContains(t, d.run(installFirst), "did not start")
	d.expectGivenUp()
	d.run("systemctl stop dnsmasq" + applyChange)
	d.expectServed("eth7.home.arpa", "53")
	keys := d.run("cd /var/lib/sdproxy; sha256sum *")
	d.run(d.install + "systemctl is-active sdproxy; grep allow_empty " + conffile + ".dpkg-dist")
	d.expectServed("eth7.home.arpa", "53")
	d.run("systemctl reset-failed sdproxy\n" + upgrade) // and the upgrade after that
	d.expectServed("eth7.home.arpa", "53")
	if d.run("cd /var/lib/sdproxy; sha256sum *") != keys {
		t.Error("the upgrade changed the key")
	}
	d.purge(t)

	// An edited file is kept without a question, which nobody is here to answer.
	d.run("systemctl start dnsmasq")
	d.expectDnsmasq()
	d.run(installFirst)
	d.run("cat >>" + conffile + " <<EOF\ndomain = \"{interface}.mine.example\"\n" + installBlock(t, "debian-port") + "EOF" + applyChange)
	d.expectServed("eth7.mine.example", "8766")
	d.run(upgrade)
	d.expectServed("eth7.mine.example", "8766")
	d.expectDnsmasq()
}

func testHandover(t *testing.T, d debian) {
	const upgrade = "dpkg --install dist/sdproxy_*.deb"
	w := newWitness(t, d.laptop, "lan")
	running := func(script string) func() {
		return func() { d.run("systemctl reset-failed sdproxy\n" + script) }
	}
	d.run("dpkg --install dist/first.deb; echo >" + conffile + "\n" + installBlock(t, "debian-share") + "systemctl disable sdproxy")

	// A former release would ignore SIGUSR2. This one is disabled, yet must run again.
	w.expectGoodbye("the former release", running(upgrade+"; systemctl is-active sdproxy"))

	for _, script := range []string{"systemctl restart sdproxy", upgrade} {
		former := d.run("systemctl show sdproxy -p MainPID")
		w.expectHandover(script, running(script+"; systemctl is-active sdproxy"))
		if d.run("systemctl show sdproxy -p MainPID") == former {
			t.Errorf("after %s, the former process still runs", script)
		}
	}
	d.await("find /run/sdproxy -type f | grep .")
	w.expectGoodbye("a stop", running("systemctl stop sdproxy"))
	d.run("test -d /run/sdproxy; ! journalctl -u sdproxy | grep 'timed out'")
	d.run("systemctl start sdproxy")
	w.expectGoodbye("the removal", func() { d.purge(t) })
	d.run("test ! -e /run/sdproxy")
}

// expectGivenUp tells a unit that has failed from one that waits to try again.
func (d debian) expectGivenUp() {
	d.machine.t.Helper()
	expectContains(d.machine.t, d.run("systemctl show sdproxy -p SubState -p NRestarts"), "SubState=failed", "NRestarts=0")
}

func (d debian) purge(t *testing.T) {
	t.Helper()
	d.run("dpkg --purge sdproxy")
	left := d.router.Run("find", "/run/machine/upper", "-iname", "*sdproxy*") + d.run("getent passwd sdproxy || true")
	if left != "" {
		t.Errorf("the purge left:\n%s", left)
	}
}
