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
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/sdproxy/sdproxy/internal/simnet"
	"github.com/sdproxy/sdproxy/internal/status"
	"github.com/sdproxy/sdproxy/internal/testnet"
)

var screenshots = flag.String("screenshots", "", "write pictures of the status page into this directory")

const hostile = `<img\032src=x\032onerror=document\.title=1>\027[2J\226\128\174`

func household(h *home) (*simnet.Device, *proxy) {
	device := h.device(slices.Concat(
		simnet.Printer(`Office\032Laser`, "laser", "192.168.20.9", "fd00:20::9"), simnet.Printer(`Label\032Maker`, "labels", "169.254.7.7"),
		simnet.Service(`Living\032Room\032TV`, "_googlecast._tcp", "tv", "192.168.20.12"), simnet.Service("Backups", "_smb._tcp", "nas", "192.168.20.8"),
	)...)
	return device, startProxy(h.router, iotLink+`
		[[link.rule]]
		clients = ["192.168.30.0/24"]
		services = ["printers", "cast"]
		[[link.rule]]
		[[link]]
		interface = "lan"
		[[link.mirror]]
		from = "iot.home.arpa"
		services = ["cast"]
		[[link]]
		interface = "guest"`)
}

func TestStatusAPI(t *testing.T) {
	h := newHome(t)
	_, p := household(h)
	var services []status.Service
	testnet.Eventually(t, "a quiet network is listed", func() bool {
		services = decode[[]status.Service](t, p.get("/api/v1/services"))
		return len(services) == 4
	})
	if labels, laser, nas := services[1], services[2], services[3]; !strings.Contains(labels.Hidden, "link-local") ||
		laser.Hidden != "" || laser.HiddenFrom != nil || !slices.Equal(nas.HiddenFrom, []string{"192.168.30.0/24, by rule 1"}) {
		t.Errorf("%+v", services)
	}
	expectContains(t, p.get("/api/v1/hosts"), `{"name":"nas.iot.home.arpa","addresses":["192.168.20.8"],"services":1}`)
	expectContains(t, p.get("/api/v1/links"), `"interface":"guest","domain":"guest.home.arpa","up":false,"problem":"there is no such interface"`)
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
	sample := regexp.MustCompile(`^(# TYPE \w+ \w+|\w+(\{.*\})? [-+\d.e]+)\n$`)
	for line := range strings.Lines(p.get("/metrics")) {
		if !sample.MatchString(line) {
			t.Errorf("not a metric: %q", line)
		}
	}
	h.router.Run(binary(t), "health")
}

func TestADevicesTextStaysTextInATerminal(t *testing.T) {
	h := newHome(t)
	h.device(append(simnet.Printer(hostile, "printer", "192.168.20.9"), simnet.Record(hostile+`._ipp._tcp.local. 9 TXT "\027]0;x\007"`))...)
	p := startProxy(h.router, "log_level = \"debug\"\n"+iotLink)
	out := h.laptop.Run(binary(t), "browse", "iot.home.arpa", "--once", "--pin", p.pin) +
		h.laptop.Run(binary(t), "watch", list, "PTR", "--once", "--json", "--pin", p.pin) +
		h.laptop.Run(binary(t), "reconfirm", hostile+"."+list, "TXT", "--pin", p.pin)
	p.Expect("RECONFIRM")
	if expectContains(t, out, `\027[2J\226\128\174`); strings.ContainsAny(out+p.Output(), "\x1b\x07\u202e") {
		t.Errorf("a control character got through:\n%q", out+p.Output())
	}
}

// A page is Chromium on the router, showing the status page.
type page struct {
	*testing.T
	ctx context.Context
}

func openPage(t *testing.T, router *testnet.Host) page {
	testnet.Need(t, "chromium")
	wrapper := router.File("chromium", "#!/bin/sh\nexec "+strings.Join(router.Command("chromium").Args, " ")+" \"$@\"\n")
	router.Run("chmod", "+x", wrapper)
	// The test network needs root, and Chromium has no sandbox for root.
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(wrapper), chromedp.NoSandbox, chromedp.WindowSize(1000, 700))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	p := page{t, ctx}
	p.do(chromedp.Navigate("http://127.0.0.1:8053/"))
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

func shows(id, text string) string {
	return fmt.Sprintf("document.getElementById(%q).innerText.includes(%q)", id, text)
}

func (p page) shoot(name string) {
	if *screenshots == "" {
		return
	}
	time.Sleep(time.Second)
	picture, err := chromedp.Run(p.ctx, chromedp.FullScreenshot(100))
	if err != nil || os.WriteFile(filepath.Join(*screenshots, name), picture, 0o600) != nil {
		p.Errorf("no picture: %v", err)
	}
}

func TestStatusPage(t *testing.T) {
	h := newHome(t)
	device, proxy := household(h)
	p := openPage(t, h.router)
	proxy.browse(h.laptop, "iot.home.arpa")
	for id, text := range map[string]string{
		"services": "only link-local addresses", "links": "there is no such interface", "hosts": "192.168.20.8",
		"mirrors": "Living Room TV._googlecast._tcp.local", "sessions": "192.168.1.50", "events": "link iot is up",
	} {
		p.until(shows(id, text))
	}
	p.shoot("status.png")

	const background = "getComputedStyle(document.body).backgroundColor"
	p.until(background + ` === "rgb(245, 246, 248)"`)
	dark := emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: "dark"}}}
	if _, err := chromedp.Call(p.ctx, emulation.SetEmulatedMedia, dark); err != nil {
		t.Fatal(err)
	}
	p.do(chromedp.EmulateViewport(360, 700))
	p.until(background + ` === "rgb(16, 19, 23)"`)

	intruder := simnet.Printer(hostile, "odd", "192.168.20.66")
	device.Announce(intruder...)
	p.until(shows("services", "<img src=x onerror=") + " && " + shows("events", "appeared"))
	p.until(`!document.querySelector("img") && document.title === "sdproxy" && document.documentElement.scrollWidth <= 360`)
	p.shoot("phone.png")
	device.Goodbye(intruder...)
	p.until("!" + shows("services", "onerror"))

	p.do(chromedp.SendKeys("#search", "192.168.20.8"))
	p.until(shows("services", "Backups") + " && !" + shows("services", "Office"))
}
