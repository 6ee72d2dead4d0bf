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
		return slices.Equal(seen, []string{"Acme LaserJoy 400 5 [lan guest]", "Backups 1 [lan]", "Label Maker 1 []", "Living Room TV 1 [lan guest]"})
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
	p.until(`(document.querySelector(".device:last-child details").open = true) && ` + shows("services", "port 8009"))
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
