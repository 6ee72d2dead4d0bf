//go:build linux

package e2e

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

func TestInterfaceFaults(t *testing.T) {
	for title, config := range map[string]string{"named": iotLink, "pattern": "[[link]]\ninterface = \"io*\"\n"} {
		t.Run(title, func(t *testing.T) {
			h := newHome(t)
			device := h.device()
			h.router.Batch("link del iot")
			p := startProxy(h.router, config)
			if status, _, _ := p.request("GET", "/readyz", ""); status != 503 {
				t.Errorf("/readyz is %d with no link", status)
			}
			h.router.Plug("iot", "192.168.20.1/24")
			p.Expect("link iot is up")
			browse := p.browse(h.laptop, "iot.home.arpa")
			browse.Expect(`\+ Office`)

			h.router.Batch("link set iot down")
			browse.Expect("- Office")
			h.router.Batch("link set iot up")
			browse.Expect(`\+ Office`)

			h.router.Batch("link del iot")
			browse.Expect("- Office")
			h.router.Plug("iot", "192.168.20.1/24")
			browse.Expect(`\+ Office`)

			device.Set(append(simnet.Printer("Moved", "printer", "192.168.21.9"), simnet.Record("9.21.168.192.in-addr.arpa. 120 PTR printer.local."))...)
			h.router.Batch("address add 192.168.21.1/24 dev iot\naddress del 192.168.20.1/24 dev iot")
			browse.Expect("- Office")
			testnet.Eventually(t, "the new address is known", func() bool { return strings.Contains(browse.Output(), ":631  192.168.21.9") })
			expectDig(t, h.laptop, "printer.iot.home.arpa.", "-x", "192.168.21.9")
			if strings.Contains(browse.Output(), "reconnecting") {
				t.Error("the session did not last")
			}
		})
	}
}

func TestTwoHundredLinks(t *testing.T) {
	h := newHome(t)
	p := startProxy(h.router, "[[link]]\ninterface = \"vlan*\"\ndomain = \"{interface}.site.example\"\n[[merge]]\ndomain = \"all.example\"\nfrom = [\"*.site.example\"]\n")
	browse := p.browse(h.laptop, "all.example")
	for i := range 200 {
		name := fmt.Sprint("vlan", i)
		h.router.Cable(name, fmt.Sprintf("10.0.%d.1/24", i), h.printer, fmt.Sprintf("10.0.%d.9/24", i))
		simnet.NewDevice(h.printer.Multicast(name), simnet.Quirks{}, simnet.Printer("P", "host", fmt.Sprintf("10.0.%d.9", i))...)
	}
	testnet.Eventually(t, "every link's printer is listed", func() bool { return strings.Count(browse.Output(), ":631  10.0.") >= 200 })
	expectDig(t, h.laptop, "10.0.199.9", "host.vlan199.site.example")
	if strings.Contains(browse.Output(), "- P") {
		t.Error("a printer flapped as links were added")
	}
}

func TestRunningOutOfDescriptors(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "prlimit")
	device, file := h.device(), writeConfig(h.router, iotLink+"[[link]]\ninterface = \"late\"")
	p := awaitProxy(&proxy{host: h.router, Process: h.router.Start("prlimit", "--nofile=40", binary(t), "serve", "--config", file)})
	browse := p.browse(h.laptop, "iot.home.arpa")
	browse.Expect(`\+ Office`)
	var conns []net.Conn
	for range 60 {
		conn, err := h.laptop.Dial(t.Context(), "tcp", gateway+":53")
		if err != nil {
			t.Fatal(err)
		}
		conns = append(conns, conn)
	}
	p.Expect("too many open files")
	h.router.Plug("late", "192.168.40.1/24")
	device.Goodbye()
	browse.Expect("- Office")
	for _, conn := range conns {
		_ = conn.Close()
	}
	p.Expect("link late is up")
	expectDig(t, h.laptop, "sdproxy.home.arpa.", "+tcp", "iot.home.arpa", "NS")
}

func TestReload(t *testing.T) {
	h := newHome(t)
	h.device(append(simnet.Printer("Office", "printer", "192.168.20.9"), simnet.Printer("Payroll", "printer")...)...)
	p := startProxy(h.router, iotLink)
	browse := p.browse(h.laptop, "iot.home.arpa")
	testnet.Eventually(t, "both are listed", func() bool { return strings.Count(browse.Output(), "+ ") == 2 })

	p.reload("[listen]\ndns = [\":53\", \":5300\"]\n" + iotLink + "[[link.rule]]\ndeny_instances = [\"pay*\"]\n[[link]]\ninterface = \"lan\"\n")
	browse.Expect("- Payroll")
	expectDig(t, h.laptop, "sdproxy.home.arpa.", "-p", "5300", "lan.home.arpa", "NS")

	for config, cause := range map[string]string{
		"[[link]]\ninterfase = \"iot\"":                           `sdproxy.toml:3: link.interfase`,
		"[tls]\ncert = \"none\"\nkey = \"none\"\n" + iotLink:      "no such file",
		"[listen]\ndns = [\":53\", \"127.0.0.1:53\"]\n" + iotLink: "address in use",
	} {
		writeConfig(h.router, config)
		p.Signal(syscall.SIGHUP)
		p.Expect(cause + ".*the former configuration stays")
		expectDig(t, h.laptop, "Office._ipp._tcp.iot.home.arpa.", "-p", "5300", list, "PTR")
	}
	p.reload(iotLink)
	browse.Expect(`\+ Payroll`)
	if out := browse.Output(); strings.Contains(out, "reconnecting") || strings.Contains(out, "- Office") {
		t.Errorf("what was unaffected was disturbed:\n%s", out)
	}
}

func TestClientCertificates(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "openssl")
	h.device()
	cert, key := filepath.Join(h.router.Dir, "client.pem"), filepath.Join(h.router.Dir, "client.key")
	h.router.Run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=laptop", "-out", cert, "-keyout", key)
	p := startProxy(h.router, "[tls]\nclient_ca = \"client.pem\"\n"+iotLink)
	p.browse(h.laptop, "iot.home.arpa", "--server", gateway).Expect("certificate required")
	p.browse(h.laptop, "iot.home.arpa", "--server", gateway, "--cert", cert, "--key", key).Expect(`\+ Office`)
}

func TestAPortInUseIsExplained(t *testing.T) {
	h := newHome(t)
	for address, want := range map[string]string{"127.0.0.53:53": "in use by systemd-resolved; set listen.dns", "127.0.0.1:53": "(dnsmasq or systemd-resolved?)"} {
		var holder net.PacketConn
		if err := h.router.Inside(func() (err error) {
			holder, err = net.ListenPacket("udp4", address)
			return err
		}); err != nil {
			t.Fatal(err)
		}
		out, _ := h.router.Try(binary(t), "serve", "--config", writeConfig(h.router, iotLink))
		expectContains(t, out, "listen udp :53: ", want)
		_ = holder.Close()
	}
}

func TestLogFloodsAreSampled(t *testing.T) {
	h := newHome(t)
	p := startProxy(h.router, "deny = [\"lan\"]\n"+iotLink)
	for range 500 {
		if conn, err := h.laptop.Dial(t.Context(), "tcp", gateway+":853"); err == nil {
			_ = conn.Close()
		}
	}
	testnet.Eventually(t, "all are counted", func() bool { return p.metric("sdproxy_denied_total") == 500 })
	if lines := strings.Count(p.Output(), "not allowed"); lines == 0 || lines > 100 {
		t.Errorf("%d lines", lines)
	}
}

func TestOpeningALinkWhileTheProcessForks(t *testing.T) {
	h := newHome(t)
	ctx, stop := context.WithCancel(t.Context())
	var forking sync.WaitGroup
	defer forking.Wait()
	defer stop()
	forking.Go(func() {
		for ctx.Err() == nil {
			_ = exec.Command("true").Run()
		}
	})
	for range 2000 {
		if err := h.printer.Multicast("iot").Close(); err != nil {
			t.Fatal(err)
		}
	}
}
