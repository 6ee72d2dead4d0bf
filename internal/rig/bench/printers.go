//go:build linux

package main

import (
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/OpenPrinting/goipp"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const (
	fleetSize  = 2000
	replyDelay = 20 * time.Millisecond
)

// A fleet answers Get-Printer-Attributes as a different printer at each address.
type fleet struct {
	mu                   sync.Mutex
	requests, busy, peak int
}

func (f *fleet) begin() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.requests++
	f.busy++
	f.peak = max(f.peak, f.busy)
}

func (f *fleet) end() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.busy--
}

func (f *fleet) counts() (requests, peak int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.requests, f.peak
}

func (f *fleet) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	f.begin()
	defer f.end()
	var request goipp.Message
	if err := request.Decode(r.Body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	time.Sleep(replyDelay)
	reply := goipp.NewResponse(request.Version, goipp.StatusOk, request.RequestID)
	reply.Operation, reply.Printer = replyPreamble, printerAttributes("Printer at "+r.Host)
	w.Header().Set("Content-Type", goipp.ContentType)
	_ = reply.Encode(w) // the browse would stay incomplete
}

var replyPreamble = goipp.Attributes{
	goipp.MakeAttribute("attributes-charset", goipp.TagCharset, goipp.String("utf-8")),
	goipp.MakeAttribute("attributes-natural-language", goipp.TagLanguage, goipp.String("en")),
}

func printerAttributes(info string) (attributes goipp.Attributes) {
	add := func(name string, tag goipp.Tag, values ...string) {
		attribute := goipp.Attribute{Name: name}
		for _, value := range values {
			attribute.Values.Add(tag, goipp.String(value))
		}
		attributes.Add(attribute)
	}
	add("printer-info", goipp.TagText, info)
	add("printer-make-and-model", goipp.TagText, "Example Laser 4000")
	add("printer-location", goipp.TagText, "Second floor")
	add("document-format-supported", goipp.TagMimeType, "application/pdf", "image/urf", "image/pwg-raster", "image/jpeg")
	add("urf-supported", goipp.TagKeyword, "CP1", "IS1", "MT1-3-5", "RS600", "W8", "SRGB24", "V1.4")
	add("sides-supported", goipp.TagKeyword, "one-sided", "two-sided-long-edge")
	return attributes
}

func (r *rig) startFleet() *fleet {
	r.devices.Batch("route add local 10.3.0.0/16 dev lo")
	r.router.Batch("route add 10.3.0.0/16 via " + deviceAddress)
	f := new(fleet)
	r.serveIPP(r.devices, f)
	return f
}

func (r *rig) serveIPP(host *testnet.Host, handler http.Handler) {
	var listener net.Listener
	r.check(host.Inside(func() (err error) {
		listener, err = net.Listen("tcp4", ":631")
		return err
	}))
	web := &http.Server{Handler: handler, ReadHeaderTimeout: patience}
	go func() { _ = web.Serve(listener) }() // until it is closed
	r.Cleanup(func() { _ = web.Close() })
}

// declaredPrinters times the first browse of printers that the proxy has yet to ask.
func declaredPrinters(r *rig) {
	if r.binary == "" {
		report("not run", "only sdproxy takes [[printer]]")
		return
	}
	f := r.startFleet()
	var config strings.Builder
	config.WriteString("state_dir = \"state\"\n")
	for i := range fleetSize {
		fmt.Fprintf(&config, "[[printer]]\ndomain = \"far.home.arpa\"\nuri = \"ipp://10.3.%d.%d/ipp/print\"\n", i/250, 1+i%250)
	}
	proxy := server{r.router.Start(r.binary, "serve", "--config", r.router.File("printers.toml", config.String())), r.scope}
	pin := proxy.Expect(`"pin":"([^"]+)"`)[1]
	testnet.Eventually(r, "the proxy is ready", func() bool { return strings.Contains(proxy.Output(), `"message":"ready"`) })
	time.Sleep(time.Second)
	unasked, _ := f.counts()
	report("requests before any browse", "%d", unasked)

	before, began := proxy.cpu(), time.Now()
	watch := r.clients.Start(r.binary, "watch", "_ipp._tcp.far.home.arpa", "PTR", "--server", routerAddress, "--pin", pin)
	watch.Expect("add ")
	first := time.Since(began)
	for strings.Count(watch.Output(), "add ") < fleetSize {
		if time.Since(began) > patience {
			r.Fatalf("the browse is incomplete after %v", patience)
		}
		time.Sleep(10 * time.Millisecond)
	}
	report(fmt.Sprintf("first browse of %d printers", fleetSize), "complete in %.2f s; the first after %.0f ms", time.Since(began).Seconds(), ms(first))
	requests, peak := f.counts()
	report("  requests", "%d, at most %d at once", requests, peak)
	report("  CPU", "%.2f s", (proxy.cpu() - before).Seconds())
	r.reportMemory("  afterwards", proxy)
}
