//go:build linux

package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

var screenshots = flag.String("screenshots", "", "write pictures of the status page into this directory")

const hostile = `<img\032src=x\032onerror=document\.title=1>\027[2J\226\128\174`

// offered is a service with its own port and TXT strings.
func offered(instance, serviceType, host string, port uint16, texts []string, addresses ...string) []wire.Record {
	records := simnet.Service(instance, serviceType, host, addresses...)
	name := records[1].Name
	records[1], records[2] = wire.NewSRV(name, 120, 0, 0, port, wire.MustName(host+".local")), wire.NewTXT(name, 4500, texts...)
	return records
}

func household(h *home) (*simnet.Device, *proxy) {
	const laser = `Office\032Laser`
	model := []string{"ty=Acme LaserJoy 400"}
	device := h.device(slices.Concat(
		offered(laser, "_ipp._tcp", "laser", 631, model, "192.168.20.9", "fd00:20::9"), offered(laser, "_printer._tcp", "laser", 515, model),
		offered(laser, "_pdl-datastream._tcp", "laser", 9100, model), offered(laser, "_uscan._tcp", "laser", 8080, model),
		offered(laser, "_http._tcp", "laser", 80, []string{"path=/"}),
		simnet.Printer(`Label\032Maker`, "labels", "169.254.7.7"),
		offered("Chromecast-5f1c9e0a7b", "_googlecast._tcp", "5f1c9e0a7b", 8009, []string{"fn=Living Room TV"}, "192.168.20.12"),
		offered("Backups", "_smb._tcp", "nas", 445, []string{""}, "192.168.20.8"),
	)...)
	return device, startProxy(h.router, iotLink+`
		[[share]]
		from = "iot"
		to = "lan"
		[[share]]
		from = "iot"
		to = "guest"
		services = ["printers", "cast"]`)
}

func TestStatusAPI(t *testing.T) {
	h := newHome(t)
	_, p := household(h)
	testnet.Eventually(t, "a quiet network is listed", func() bool {
		var seen []string
		for _, d := range decode[[]status.Device](t, p.get("/api/v1/devices")) {
			seen = append(seen, fmt.Sprint(d.Name, " ", len(d.Services), " ", d.SeenBy))
		}
		// The share to guest shows nobody anything, as there is no such interface.
		return slices.Equal(seen, []string{"Acme LaserJoy 400 5 [lan]", "Backups 1 [lan]", "Label Maker 1 []", "Living Room TV 1 [lan]"})
	})
	expectContains(t, p.get("/api/v1/shares"), `{"kind":"share","from":"iot","domain":"iot.home.arpa","to":"lan","what":"everything","multicast":true}`)
	expectContains(t, p.get("/api/v1/hosts"), `{"name":"nas.iot.home.arpa","addresses":["192.168.20.8"],"services":1}`)
	expectContains(t, p.get("/api/v1/links"), `"interface":"lan","domain":"","up":true`)
	for _, test := range []struct {
		method, path, host string
		want               int
	}{
		{"GET", "/healthz", "", 200}, {"GET", "/readyz", "localhost:8053", 200}, {"GET", "/", "sdproxy.home.arpa", 200},
		{"GET", "/api/v1/services", "rebound.example:8053", 403}, {"POST", "/api/v1/services", "", 405}, {"GET", "/debug/pprof/", "", 404},
	} {
		status, header, _ := p.request(test.method, test.path, test.host)
		if policy := header.Get("Content-Security-Policy"); status != test.want || !strings.HasPrefix(policy, "default-src 'none'") {
			t.Errorf("%+v: %d, policy %q", test, status, policy)
		}
	}
	sample := regexp.MustCompile(`^(# HELP \w+ .+|# TYPE \w+ \w+|\w+(\{.*\})? [-+\d.e]+)\n$`)
	for line := range strings.Lines(p.get("/metrics")) {
		if !sample.MatchString(line) {
			t.Errorf("not a metric: %q", line)
		}
	}
	if end := time.Unix(int64(p.metric("sdproxy_certificate_expiry_timestamp_seconds")), 0); end.Before(time.Now().AddDate(1, 0, 0)) {
		t.Errorf("a new certificate ends at %v", end)
	}
	h.router.Run(binary(t), "health")
}

func TestCommandsAskTheRunningProxyWhatItKnows(t *testing.T) {
	h := newHome(t)
	unlisted := slices.Delete(simnet.Service("Shy", "_shy._tcp", "shy", "192.168.20.9"), 3, 4)
	device := h.device(unlisted...)
	startProxy(h.router, iotLink)
	testnet.Eventually(t, "browse finds a type that is on no list", func() bool {
		device.Announce()
		return strings.Contains(h.router.Run(binary(t), "browse", "--once"), "+ Shy")
	})
	expectContains(t, h.router.Run(binary(t), "__complete", "browse", "printers", ""), "iot.home.arpa\n")
	expectContains(t, h.router.Run(binary(t), "__complete", "serve", "--share", "iot:"), "iot:lan\n")
}

func TestThePageListsASubtypeThatARemoteServes(t *testing.T) {
	h := newHome(t)
	h.device(simnet.Records(
		"_a._sub._shy._tcp.local. 120 PTR Shy._shy._tcp.local.", "Shy._shy._tcp.local. 120 SRV 0 0 80 shy.local.",
		`Shy._shy._tcp.local. 120 TXT ""`, "shy.local. 120 A 192.168.20.9",
	)...)
	upstream := startProxy(h.router, iotLink)
	relay := startProxy(h.laptop, fmt.Sprintf("[[remote]]\ndomain = 'iot.home.arpa'\nserver = '%s:853'\npin = %q", gateway, upstream.pin))
	h.laptop.Start(binary(t), "watch", "_a._sub._shy._tcp.iot.home.arpa", "PTR").Expect("Shy")
	testnet.Eventually(t, "it is listed", func() bool { return strings.Contains(relay.get("/api/v1/devices"), `"name":"Shy"`) })
}

func TestADevicesTextStaysTextInATerminal(t *testing.T) {
	h := newHome(t)
	h.device(append(simnet.Printer(hostile, "printer", "192.168.20.9"), simnet.Record(hostile+`._ipp._tcp.local. 9 TXT "\027]0;x\007"`))...)
	p := startProxy(h.router, "log_level = \"debug\"\n"+iotLink)
	out := h.laptop.Run(binary(t), "browse", "iot.home.arpa", "--once", "--pin", p.pin) +
		h.laptop.Run(binary(t), "watch", list, "PTR", "--once", "--json", "--pin", p.pin) +
		h.laptop.Run(binary(t), "reconfirm", hostile+"."+list, "TXT", "--pin", p.pin)
	p.Expect("RECONFIRM")
	expectContains(t, out, `\027[2J\226\128\174`)
	if strings.ContainsAny(out+p.Output(), "\x1b\x07\u202e") {
		t.Errorf("a control character got through:\n%q", out+p.Output())
	}
}

// A page is Chromium, showing the status page.
type page struct {
	*testing.T
	ctx context.Context
}

func openPage(t *testing.T, router *testnet.Host) page { return openPageAt(t, router, "127.0.0.1") }

func openPageAt(t *testing.T, host *testnet.Host, address string) page {
	testnet.Need(t, "chromium")
	wrapper := host.File("chromium", "#!/bin/sh\nexec "+strings.Join(host.Command("chromium").Args, " ")+" \"$@\"\n")
	host.Run("chmod", "+x", wrapper)
	// The test network needs root, and Chromium has no sandbox for root.
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(wrapper), chromedp.NoSandbox, chromedp.WindowSize(1000, 700))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	p := page{t, ctx}
	t.Cleanup(func() {
		if t.Failed() {
			text, _ := chromedp.Run(ctx, chromedp.Evaluate[string]("document.body.innerText"))
			t.Logf("the page says:\n%s", text)
		}
	})
	p.do(chromedp.Navigate("http://" + address + ":8053/"))
	return p
}

func (p page) do(action chromedp.Action[chromedp.Void]) {
	p.Helper()
	if err := chromedp.Do(p.ctx, action); err != nil {
		p.Fatal(err)
	}
}

func (p page) until(condition string) {
	p.Helper()
	testnet.Eventually(p, condition, func() bool {
		holds, err := chromedp.Run(p.ctx, chromedp.Evaluate[bool](condition))
		return err == nil && holds
	})
}

func (p page) run(script string) {
	p.Helper()
	if _, err := chromedp.Run(p.ctx, chromedp.Evaluate[bool]("{"+script+"}; true")); err != nil {
		p.Fatal(err)
	}
}

// search expects the titles of the cards that are found, in order.
func (p page) search(words string, titles ...string) {
	p.Helper()
	p.run(fmt.Sprintf(`search.value = %q; search.dispatchEvent(new Event("input"))`, words))
	p.until(fmt.Sprintf(`[...document.querySelectorAll(".device > strong")].map((n) => n.textContent).join("|") === %q`, strings.Join(titles, "|")))
}

func headlineIs(text, tone string) string {
	return fmt.Sprintf(`state.textContent.includes(%q) && state.classList.contains(%q)`, text, tone)
}

func shows(id, text string) string {
	return fmt.Sprintf("document.getElementById(%q).innerText.includes(%q)", id, text)
}

func (p page) shoot(name string) {
	if *screenshots == "" {
		return
	}
	time.Sleep(time.Second)
	picture, err := chromedp.Run(p.ctx, chromedp.CaptureScreenshot())
	if err != nil || os.WriteFile(filepath.Join(*screenshots, name), picture, 0o600) != nil {
		p.Errorf("no picture: %v", err)
	}
}

func TestStatusPage(t *testing.T) {
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24")
	device, proxy := household(h)
	p := openPage(t, h.router)
	proxy.browse(h.laptop, "iot.home.arpa")
	for id, text := range map[string]string{
		"services": "only link-local addresses", "links": "only receives shares", "hosts": "192.168.20.8",
		"shares": "guest sees printers, cast on iot", "pin": proxy.pin,
		"mirrors": "Office Laser._ipp._tcp.local", "sessions": "192.168.1.50", "events": "link iot is up",
	} {
		p.until(shows(id, text))
	}
	p.until(`document.querySelectorAll(".device").length === 4 && document.querySelectorAll(".device:has(.warn)").length === 1`)
	p.until(headlineIs("ready", "good") + ` && counts.textContent === "3 seen1 hidden0 missing"`)
	p.until(`(document.querySelector(".device:last-child details").open = true) && ` + shows("services", "port 8009"))
	p.do(chromedp.EmulateViewport(1000, 1130))
	p.shoot("status.png")

	const background = "getComputedStyle(document.body).backgroundColor"
	p.until(background + ` === "rgb(245, 246, 248)"`)
	dark := emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "dark"}}}
	if _, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, dark); err != nil {
		t.Fatal(err)
	}
	p.do(chromedp.EmulateViewport(360, 700))
	p.until(background + ` === "rgb(16, 19, 23)"`)

	p.run(`window.card = document.querySelector(".device:last-child"); card.querySelector("summary").focus();
		getSelection().selectAllChildren(card.querySelector("strong")); card.scrollIntoView(); window.was = card.getBoundingClientRect().top`)
	const undisturbed = `card.contains(document.activeElement) && card.querySelector("details").open &&
		getSelection().toString() === "Living Room TV" && Math.abs(card.getBoundingClientRect().top - was) < 2`
	intruder := simnet.Printer(hostile, "odd", "192.168.20.66")
	added := offered("Remote", "_http._tcp", "5f1c9e0a7b", 80, []string{""})
	device.Announce(slices.Concat(intruder, added)...)
	p.until(`card.innerText.includes("2 services")`)
	p.until(shows("services", "<img src=x onerror=") + " && " + shows("events", "appeared"))
	p.until(`!document.querySelector("img") && document.title === "sdproxy" && document.documentElement.scrollWidth <= 360`)
	p.until(undisturbed)
	device.Goodbye(intruder...)
	p.until("!" + shows("services", "onerror") + " && " + undisturbed)
	p.shoot("phone.png")

	p.do(chromedp.SendKeys("#search", "192.168.20.8"))
	p.until(shows("services", "Backups") + " && !" + shows("services", "Office"))
}

func TestThePageSaysWhatIsWrong(t *testing.T) {
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24").Plug("vlan7", "192.168.70.1/24")
	h.device(slices.Concat(
		offered("Payroll", "_http._tcp", "apps", 8443, []string{""}, "192.168.20.8"), offered(`Team\032Wiki`, "_http._tcp", "apps", 80, []string{""}),
		offered(`Apple\194\160TV`, "_airplay._tcp", "atv", 7000, []string{"room=Büro"}, "192.168.20.7"),
		offered("TV", "_airplay._tcp", "tv", 7000, []string{""}, "192.168.20.6"),
	)...)
	const working = `listen.status = "0.0.0.0:8053"
		[[share]]
		from = "iot"
		to = ["lan", "vlan*"]
		[[share]]
		from = "iot"
		to = "guest"
		deny_instances = ["Payroll"]
		hosts = []
		`
	proxy := startProxy(h.router, working)
	p := openPageAt(t, h.laptop, gateway)
	p.do(chromedp.EmulateViewport(360, 700))
	p.until(`[...document.querySelectorAll(".audience")].filter((n) => n.innerText.includes("Payroll")).map((n) => n.firstChild.innerText).join() === "Seen by lan, vlan7"`)
	p.until(`[...document.querySelectorAll(".audience")].some((n) => /guest.*Team Wiki/s.test(n.innerText))`)

	h.router.Batch("link delete vlan7")
	testnet.Eventually(t, "the removed VLAN is not reported", func() bool { return !strings.Contains(proxy.get("/metrics"), "vlan7") })
	p.until(headlineIs("ready", "good") + " && !" + shows("services", "vlan7"))

	proxy.reload(working + `[[share]]
		from = "iot"
		to = "nosuch0"
		[[printer]]
		domain = "iot.home.arpa"
		name = "Lobby"
		uri = "ipp://192.168.20.9/ipp/print"`)
	writeConfig(h.router, "nonsense = 1")
	proxy.Signal(syscall.SIGHUP)
	p.until(headlineIs("3 problems", "bad") + ` && counts.textContent === "3 seen0 hidden1 missing"`)
	for _, text := range []string{"nonsense", "there is no interface nosuch0", "printer Lobby", "Fix: check its uri"} {
		p.until(shows("problems", text))
	}
	p.until("!" + shows("services", "nosuch0") + ` && /Not served now: .*nosuch0/.test(shares.innerText)`)
	p.shoot("problems.png")

	p.search("tv", "TV", "Apple\u00a0TV")
	p.search("lobby", "Lobby")
	p.search("7000 buro apple", "Apple\u00a0TV")
	p.until(`[...document.querySelectorAll("mark")].map((n) => n.textContent).join() === "Apple,7000,Büro" && found.textContent === "1 of 4"`)
	p.run(`search.scrollIntoView()`)
	p.shoot("search.png")
	expectContains(t, proxy.get("/api/v1/devices"), `Apple\\194\\160TV`)

	proxy.reload(strings.Replace(working, `"vlan*"]`, `"guest"]`+"\nservices = ['printers']", 1))
	p.until(headlineIs("refused", "bad") + " && " + shows("failure", "more than is shared with this client"))
	p.shoot("refused.png")
	proxy.reload(working)
	p.until(`state.textContent !== "refused"`)
	proxy.Stop(syscall.SIGTERM)
	p.run(`scrollTo(0, document.body.scrollHeight)`)
	p.until(headlineIs("not reachable", "bad") + ` && scrollY > 0 && failure.getBoundingClientRect().top > 0`)
	p.shoot("unreachable.png")
}
