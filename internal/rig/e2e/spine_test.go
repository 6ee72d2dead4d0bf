//go:build linux

package e2e

import (
	"crypto/tls"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

func TestAvahiPrinterAppearsChangesAndGoes(t *testing.T) {
	h := newHome(t)
	p := awaitProxy(&proxy{host: h.router, Process: h.router.Start("env", "STATE_DIRECTORY="+h.router.Dir, binary(t), "serve", "--link", "iot")})
	browse := h.laptop.Start(binary(t), "browse", "--pin", p.pin) // the type, the domain and the server are all discovered
	const appears = `\+ Office Printer  _ipp._tcp.iot.home.arpa  printer.iot.home.arpa:631  192.168.20.9  "rp=ipp/print" "adminurl=http://printer.iot.home.arpa/"`

	avahi := h.printer.Avahi("", "Office Printer")
	browse.Expect(appears)
	h.printer.Batch("address add 192.168.20.10/24 dev iot")
	browse.Expect(`~ Office Printer .* 192.168.20.9 192.168.20.10 `)
	h.printer.Batch("address del 192.168.20.10/24 dev iot")

	began := time.Now()
	avahi.Stop(syscall.SIGTERM)
	browse.Expect(`- Office Printer`)
	t.Logf("gone %v after the goodbye", time.Since(began))

	avahi = h.printer.Avahi("", "Office Printer")
	browse.Expect(appears)
	reconfirm := func() {
		h.laptop.Run(binary(t), "reconfirm", "Office Printer._ipp._tcp.iot.home.arpa", "SRV", "--pin", p.pin)
	}
	reconfirm()
	testnet.Eventually(t, "the live printer is confirmed", func() bool {
		return p.metric(`sdproxy_link_verifications_total{link="iot",result="confirmed"}`) == 1
	})
	avahi.Stop(syscall.SIGKILL)
	began = time.Now()
	reconfirm()
	browse.Expect(`- Office Printer`)
	t.Logf("gone %v after RECONFIRM", time.Since(began))
	if got := strings.Count(browse.Output(), "- Office"); got != 2 {
		t.Errorf("it went %d times", got)
	}
}

func TestZeroconfDeviceThroughEveryTransport(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "dig", "kdig")
	p := startProxy(h.router, iotLink)
	watch := h.laptop.Start(binary(t), "watch", list, "ptr", "--json", "--server", gateway, "--insecure")
	device := h.printer.Zeroconf(`
z = Zeroconf()
z.register_service(ServiceInfo("_ipp._tcp.local.", "Café._ipp._tcp.local.", 631, server="snake.local.",
    addresses=[socket.inet_aton("192.168.20.9")], properties={"rp": "x"}))
print("registered")
signal.signal(signal.SIGTERM, lambda *_: None)
signal.pause()
z.close()`)
	device.Expect("registered")
	watch.Expect(`{"event":"add","name":"_ipp._tcp.iot.home.arpa.","type":"PTR","ttl":4500,"data":"Café._ipp._tcp.iot.home.arpa."}`)

	const instance = `Caf\195\169._ipp._tcp.iot.home.arpa.`
	for _, transport := range []string{"+notcp", "+tcp", "+tls", "@fd00:1::1"} {
		expectDig(t, h.laptop, instance, transport, list, "PTR")
		expectDig(t, h.laptop, "0 0 631 snake.iot.home.arpa.", transport, instance, "SRV")
	}
	expectContains(t, h.laptop.Run("kdig", "@"+gateway, "+tls-pin="+strings.TrimPrefix(p.pin, "sha256/"), "snake.iot.home.arpa", "A"), "10\tIN\tA\t192.168.20.9")
	expectContains(t, h.laptop.Run("dig", "snake.iot.home.arpa", "AAAA"), "status: NOERROR", "flags: qr aa rd;", "ANSWER: 0", "SOA")
	expectContains(t, h.laptop.Run("dig", "example.com"), "status: REFUSED")

	// dig takes a reply only from the address that it asked, cached or not.
	for range 2 {
		expectDig(t, h.laptop, "192.168.20.1", "@192.168.20.1", "sdproxy.home.arpa", "A")
	}
	expectDig(t, h.laptop, "fd00:1::1", "@fd00:1::1", "sdproxy.home.arpa", "AAAA")
	linkLocal := regexp.MustCompile(`fe80:[0-9a-f:]+`).FindString(h.router.Run("ip", "address", "show", "lan"))
	for range 2 {
		expectDig(t, h.laptop, "sdproxy.home.arpa.", "@"+linkLocal+"%lan", "iot.home.arpa", "NS")
	}

	device.Stop(syscall.SIGTERM)
	watch.Expect(`"event":"remove"`)
}

func TestIPv6OnlyDevice(t *testing.T) {
	h := newHome(t)
	h.Host("six").Plug("iot", "fd00:20::6/64").Avahi("use-ipv4=no", "Six")
	startProxy(h.router, iotLink)
	expectDig(t, h.laptop, "Six._ipp._tcp.iot.home.arpa.", "_universal._sub."+list, "PTR")
	expectDig(t, h.laptop, "fd00:20::6", "six.iot.home.arpa", "AAAA")
	expectDig(t, h.laptop, "six.iot.home.arpa.", "-x", "fd00:20::6")
}

func TestAvahiOnTheSameHostAndLinksKeptApart(t *testing.T) {
	for _, avahiFirst := range []bool{true, false} {
		t.Run(map[bool]string{true: "Avahi first", false: "proxy first"}[avahiFirst], func(t *testing.T) {
			h := newHome(t)
			h.device()
			if avahiFirst {
				h.router.Avahi("allow-interfaces=lan", "Shared")
			}
			startProxy(h.router, iotLink+"[[link]]\ninterface = \"lan\"")
			if avahiFirst { // then it keeps the packets that are sent to the host
				expectDig(t, h.laptop, gateway, "-p", "5353", "router.local", "A")
			} else {
				h.router.Avahi("allow-interfaces=lan", "Shared")
			}
			expectDig(t, h.laptop, "Shared._ipp._tcp.lan.home.arpa.", "_ipp._tcp.lan.home.arpa", "PTR")
			expectDig(t, h.laptop, "Office._ipp._tcp.iot.home.arpa.", list, "PTR")
		})
	}
}

func TestPacketsOnTheWire(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "tcpdump")
	p := startProxy(h.router, iotLink)
	capture := h.printer.Start("tcpdump", "-Z", "root", "-lnvi", "iot", "--immediate-mode", "udp port 5353")
	capture.Expect("listening on")
	dig(h.laptop, list, "PTR")
	capture.Expect(`ttl 255.*\n.*192.168.20.1.5353 > 224.0.0.251.5353: 0 PTR \(QM\)\? _ipp._tcp.local.`)
	capture.Expect(`hlim 255.*\.5353 > ff02::fb.5353:.* 0 PTR \(QM\)\? _ipp._tcp.local.`)

	conn, err := h.laptop.Dial(t.Context(), "udp", "192.168.20.1:5353")
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	// From another link it arrives on another interface, and from this one it is
	// from the wrong port.
	near, _ := h.printer.Dial(t.Context(), "udp", "192.168.20.1:5353")
	defer near.Close()
	forged := simnet.Hex("0000 8400 0000 0001 0000 0000 01'x' 05'local' 00 0001 8001 00000078 0004 0a000001")
	_, _ = conn.Write(forged)
	_, _ = near.Write(forged)
	testnet.Eventually(t, "it is counted", func() bool { return p.metric(`sdproxy_link_packets_ignored_total{link="iot"}`) > 0 })
	if got := p.metric(`sdproxy_link_records{link="iot"}`); got != 0 {
		t.Errorf("%d records were cached", got)
	}
}

func TestTheDefaultAllowList(t *testing.T) {
	h := newHome(t)
	h.router.Plug("wan", "203.0.113.1/24")
	stranger := h.Host("stranger").Plug("wan", "203.0.113.9/24")
	p := startProxy(h.router, iotLink)
	testnet.Need(t, "dig")
	expectContains(t, stranger.Run("dig", "@203.0.113.1", "iot.home.arpa", "SOA"), "status: REFUSED")
	if out, err := stranger.Try(binary(t), "watch", list, "PTR", "--once", "--server", "203.0.113.1", "--insecure"); err == nil {
		t.Errorf("a stranger subscribed: %s", out)
	}

	p.reload("allow = [\"wan\"]\n[limits]\npublic_rate = 1\n" + iotLink)
	args := []string{"@203.0.113.1", "+ignore"}
	for range 20 {
		args = append(args, "iot.home.arpa", "SOA")
	}
	expectContains(t, stranger.Run("dig", args...), "flags: qr aa rd;", "flags: qr tc rd;")
	expectContains(t, h.laptop.Run("dig", "iot.home.arpa", "SOA"), "status: REFUSED")
}

func TestRestartKeepsTheKeyAndTheClients(t *testing.T) {
	h := newHome(t)
	device := h.device()
	p := startProxy(h.router, iotLink)
	if out, err := h.laptop.Try(binary(t), "browse", "iot.home.arpa", "--once"); err == nil || !strings.Contains(out, "pass --pin") {
		t.Errorf("an unknown certificate was not refused: %s", out)
	}
	expectContains(t, h.laptop.Run(binary(t), "browse", "printers", "--once", "--json", "--server", "192.168.20.1", "--ca", filepath.Join(h.router.Dir, "state", "tls.crt")),
		`"instance":"Office","type":"_ipp._tcp","domain":"iot.home.arpa","host":"printer.iot.home.arpa","port":631,"addresses":["192.168.20.9"],"txt":["rp=ipp/print"]`)

	browse := p.browse(h.laptop, "iot.home.arpa")
	browse.Expect(`\+ Office`)
	if code := p.Stop(syscall.SIGTERM); code != 0 {
		t.Errorf("exit code %d", code)
	}
	browse.Expect("the server is restarting")
	if again := startProxy(h.router, iotLink); again.pin != p.pin {
		t.Error("the key changed")
	}
	browse.Expect("live again")
	device.Goodbye()
	browse.Expect("- Office")
	if info, err := os.Stat(filepath.Join(h.router.Dir, "state", "tls.key")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key file: %v, %v", info, err)
	}
}

func TestAFatalErrorIsARealReset(t *testing.T) {
	h := newHome(t)
	p := startProxy(h.router, "[listen]\ndrafts = [{address = \":5352\", dialect = \"session-signal-01\"}]\n"+iotLink)
	dial := func(port string) simnet.Peer {
		conn, err := h.laptop.Dial(t.Context(), "tcp", gateway+port)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		return simnet.Peer{TB: t, Conn: tls.Client(conn, &tls.Config{InsecureSkipVerify: true})}
	}
	for range 3 {
		standard := dial(":853")
		standard.Send("0001 3000 0001 0004 00007530")
		standard.Expect("0001 b001 0000 0000 0000 0000")
		standard.Send("0000 b000 0000 0000 0000 0000 00")
		standard.ExpectReset(time.Minute)
	}
	draft := dial(":5352")
	draft.Send("0001 3000 0001 0004 00007530")
	draft.Expect("0001 b000 0001 0004 00007530")
	if got := strings.Count(p.Output(), "dialect session-signal-01"); got != 1 {
		t.Errorf("the dialect is named %d times", got)
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	demo := testnet.Start(t, "demo", exec.Command(binary(t), "demo", "--stay"))
	demo.Expect(`(?s)\+ Office.*\+ Kitchen.*\+ Garage.*- Kitchen.*- Garage.*seen +Office.*hidden +File Server.*sdproxy join .*\+ Office.*All steps worked`)
	suggested := strings.Fields(demo.Expect(`cmd/sdproxy (browse .*)\n`)[1])
	if out, err := exec.Command(binary(t), append(suggested, "--once")...).CombinedOutput(); err != nil || !strings.Contains(string(out), "+ Office Printer") {
		t.Errorf("the suggested command: %v: %s", err, out)
	}
	if code := demo.Stop(syscall.SIGINT); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestDemoFailsIfAStepDoes(t *testing.T) {
	t.Parallel()
	host := testnet.New(t).Host("walled")
	host.Firewall("udp dport 5353 drop")
	if out, err := host.Try(binary(t), "demo"); err == nil || !strings.Contains(out, "firewall") {
		t.Errorf("%v: %s", err, out)
	}
}
