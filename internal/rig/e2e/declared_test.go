//go:build linux

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/OpenPrinting/goipp"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	farDomain = "far.home.arpa"
	farList   = "_ipp._tcp." + farDomain
)

// farHost adds a host at 10.20.0.9, behind a second router that passes no multicast.
func (h *home) farHost() *testnet.Host {
	h.printer.Plug("far", "10.20.0.1/24").Routes()
	h.router.Batch("route add 10.20.0.0/24 via 192.168.20.9")
	far := h.Host("far").Plug("far", "10.20.0.9/24", "10.20.0.8/24").Via("10.20.0.1")
	far.Bus() // ippeveprinter does not start without Avahi
	far.Avahi("")
	return far
}

func declaredBlock(t *testing.T, marker string) string {
	t.Helper()
	return documented(t, "reference/printers.md", marker)
}

func TestADeclaredPrinterPrintsThroughAShare(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "driverless")
	far := h.farHost()
	printer, spool := far.IPPPrinter("Lobby", "image/pwg-raster")
	p := startProxy(h.router, declaredBlock(t, "printer"))
	h.laptop.File("resolv.conf", "") // it knows only multicast
	h.laptop.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/lan/disable_ipv6")
	h.laptop.Desktop()
	cups := h.laptop.CUPS("")
	cups.Browse()

	testnet.Eventually(t, "driverless finds it", func() bool {
		out, _ := h.laptop.Try("driverless")
		return strings.Contains(out, "ipp://Lobby._ipp._tcp.local/")
	})
	testnet.Eventually(t, "cups-browsed has made a queue", func() bool { return cups.Accepts("Lobby") })
	h.laptop.Run("lp", "-d", "Lobby", h.laptop.File("minutes.txt", "A page across subnets\n"))
	printer.Expect("192.168.1.50 (Send-Document|Print-Job) successful-ok")

	watch := h.laptop.Start(binary(t), "watch", farList, "PTR", "--server", gateway, "--pin", p.pin)
	watch.Expect(`add .* PTR Lobby\.`)
	printer.Stop(syscall.SIGKILL)
	began := time.Now()
	h.laptop.Run(binary(t), "reconfirm", farList, "PTR", "Lobby."+farList, "--server", gateway, "--pin", p.pin)
	watch.Expect(`remove .* PTR Lobby\.`)
	t.Logf("it left the list %v after the RECONFIRM", time.Since(began))
	far.IPPPrinter("Lobby", "application/pdf")
	watch.Expect(`add .* PTR Lobby\.`)
	h.laptop.Run("lpadmin", "-p", "direct", "-E", "-v", "ipp://Lobby._ipp._tcp.local/") // with no filter to change the file
	expectPrinted(t, spool, func(page string) { h.laptop.Run("lp", "-d", "direct", page) })

	commands := strings.NewReplacer("/etc/sdproxy/sdproxy.toml", p.file, "sudo sdproxy", binary(t), "sdproxy check", binary(t)+" check")
	expectContains(t, h.router.Run("sh", "-ec", commands.Replace(declaredBlock(t, "try"))), "rp=ipp/print")
}

func TestADeclaredPrinterMustHaveItsPinnedKey(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "openssl")
	h.farHost().IPPPrinter("Lobby", "application/pdf")
	testnet.Eventually(t, "the printer listens", func() bool { return canConnect(h.router, "10.20.0.9:631", time.Second) })
	pin := strings.TrimSpace(h.router.Run("sh", "-c", declaredBlock(t, "key")))
	pinned := func(pin string) string { return strings.Replace(declaredBlock(t, "pin"), "sha256/…", pin, 1) }

	p := startProxy(h.router, pinned(pin))
	watch := h.laptop.Start(binary(t), "watch", "_ipps._tcp."+farDomain, "PTR", "--server", gateway, "--pin", p.pin)
	watch.Expect(`add .* PTR Lobby\.`)
	p.reload(pinned(p.pin))
	watch.Expect(`remove .* PTR Lobby\.`)
	diagnose(t, h.router, "--config", p.file).broken(pin)
}

func TestTheQueuesOfADeclaredCUPSServerAreFollowed(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "ipptool")
	cups := h.farHost().CUPS("")
	h.printer.Bus()
	h.printer.Avahi("")
	_, spool := h.printer.IPPPrinter("Behind", "application/pdf")
	cups.AddQueue("hall", "-D", "Hall", "-v", "ipp://10.20.0.1/ipp/print")
	cups.AddQueue("payroll", "-D", "Payroll", "-o", "printer-is-shared=false")
	p := startProxy(h.router, declaredBlock(t, "cups"))
	watch := h.laptop.Start(binary(t), "watch", farList, "PTR", "--server", gateway, "--pin", p.pin)
	hall := watch.Expect(`add .* PTR (Hall\S*)`)[1]

	srv := strings.Fields(dig(h.laptop, hall, "SRV"))
	path := regexp.MustCompile(`"rp=([^"]+)"`).FindStringSubmatch(dig(h.laptop, hall, "TXT"))
	if len(srv) != 4 || path == nil {
		t.Fatalf("the queue has the SRV %q and the path %q", srv, path)
	}
	uri := fmt.Sprintf("ipp://%s:%s/%s", dig(h.laptop, srv[3]), srv[2], path[1])
	expectPrinted(t, spool, func(page string) { h.laptop.Run("ipptool", "-t", "-f", page, uri, "print-job.test") })

	cups.AddQueue("attic", "-D", "Attic")
	watch.Expect(`add .* PTR Attic`)
	cups.RemoveQueue("hall")
	h.laptop.Run(binary(t), "reconfirm", farList, "PTR", hall, "--server", gateway, "--pin", p.pin) // spares a second 30 s
	watch.Expect(`remove .* PTR Hall`)
	expectLacks(t, watch.Output(), "Payroll")
}

func TestADeclaredServiceIsLikeAnyOther(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "delv")
	openPort(t, h.farHost(), "80")
	const (
		web   = "_http._tcp." + farDomain
		wiki  = `Team\032Wiki.` + web + "."
		extra = "[[merge]]\ndomain = \"all.home.arpa\"\nfrom = [\"far.home.arpa\"]\n[dnssec]\nenabled = true\n"
	)
	config := declaredBlock(t, "service") + declaredBlock(t, "rule") + extra
	p := startProxy(h.router, config)
	testnet.Eventually(t, "it is listed", func() bool { return dig(h.laptop, web, "PTR") == wiki })
	expectDig(t, h.laptop, `"path=/" 0 0 80 wiki.far.home.arpa. 10.20.0.8`, wiki, "SRV", wiki, "TXT", "wiki."+farDomain, "A")
	expectDig(t, h.laptop, wiki, "_http._tcp.all.home.arpa", "PTR")
	expectContains(t, dig(h.laptop, "b._dns-sd._udp.home.arpa", "PTR"), farDomain)
	for _, name := range []string{web, "_http._tcp.all.home.arpa"} {
		expectNoAnswer(t, h.printer, "@192.168.20.1", name, "PTR")
	}

	ds := regexp.MustCompile(`(?m)^far\S+ \d+ DS (\d+ \d+ \d+) (\w+)$`).FindStringSubmatch(p.sdproxy("dnssec"))
	if ds == nil {
		t.Fatal("the domain has no DS record")
	}
	anchor := h.laptop.File("anchors.conf", fmt.Sprintf("trust-anchors { %s static-ds %s %q; };\n", farDomain, ds[1], ds[2]))
	expectContains(t, h.laptop.Run("delv", "@"+gateway, "-a", anchor, "+root="+farDomain, wiki, "SRV"), "; fully validated")

	hub := startProxy(h.laptop, fmt.Sprintf("hostname = \"hub.home.arpa\"\n[[remote]]\ndomain = %q\nserver = \"%s:853\"\npin = %q\n", farDomain, gateway, p.pin))
	watch := h.laptop.Start(binary(t), "watch", web, "PTR", "--server", "127.0.0.1", "--pin", hub.pin)
	watch.Expect(`add .* PTR Team`)
	config += strings.Replace(declaredBlock(t, "service"), "Team Wiki", "Handbook", 1)
	p.reload(config)
	watch.Expect(`add .* PTR Handbook`)
	expectLacks(t, watch.Output(), "remove")
	p.reload(strings.Replace(config, "Team Wiki", "Archive", 1))
	watch.Expect(`remove .* PTR Team`)
}

func TestACUPSServerOnTheProxysOwnMachine(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "ipptool")
	h.router.CUPS("").AddQueue("hall", "-D", "Hall")
	var config string
	hosts := map[string]string{"127.0.0.1": "printer-127-0-0-1", "[::1]": "printer-1", "localhost": "printer-localhost", "127.0.1.1": "printer-127-0-1-1"}
	for host := range hosts {
		config += fmt.Sprintf("[[printer]]\ndomain = %q\nuri = 'ipp://%s/'\n", farDomain, host)
	}
	p := startProxy(h.router, config+"[[share]]\nfrom = 'far.home.arpa'\nto = ['lan', 'iot']\n[listen]\ndns = [':53']\n")
	for _, label := range hosts {
		expectDig(t, h.laptop, gateway, label+"."+farDomain)
		expectDig(t, h.printer, "192.168.20.1", "@192.168.20.1", label+"."+farDomain)
	}
	h.laptop.Desktop()
	testnet.Eventually(t, "the mirror gives the address on lan", func() bool {
		out, _ := h.laptop.Try("avahi-resolve", "-4", "-n", "printer-localhost.local")
		return strings.HasSuffix(strings.TrimSpace(out), "\t"+gateway)
	})
	h.laptop.Run("ipptool", "-t", "ipp://printer-localhost.local/", "get-printers.test")
	expectLacks(t, p.Output(), "only on loopback")
}

func TestAPrinterThatListensOnlyOnLoopback(t *testing.T) {
	h := newHome(t)
	answer := goipp.NewResponse(goipp.DefaultVersion, goipp.StatusOk, 1)
	answer.Operation.Add(goipp.MakeAttribute("attributes-charset", goipp.TagCharset, goipp.String("utf-8")))
	answer.Printer.Add(goipp.MakeAttribute("printer-name", goipp.TagName, goipp.String("Hall")))
	printer := &httptest.Server{Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _ = answer.Encode(w) })}}
	err := h.router.Inside(func() (err error) {
		printer.Listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:631")
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	printer.Start()
	defer printer.Close()

	p := startProxy(h.router, "[[printer]]\ndomain = 'far.home.arpa'\nuri = 'ipp://127.0.0.1/ipp/print'\n")
	expectDig(t, h.router, "127.0.0.1", "@127.0.0.1", "printer-127-0-0-1."+farDomain)
	expectDig(t, h.laptop, "", "printer-127-0-0-1."+farDomain)
	p.Expect("only on loopback")
	diagnose(t, h.router, "--config", p.file).Expect("cupsctl --share-printers")
}
