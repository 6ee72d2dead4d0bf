//go:build linux

package e2e

import (
	"context"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
)

// describeFrom asks a URI, whose host must be an address, from inside a host.
func describeFrom(h *testnet.Host, uri string) (d ipp.Description, err error) {
	err = h.Inside(func() error {
		d, err = ipp.Describe(context.Background(), ipp.Target{URI: uri})
		return err
	})
	return d, err
}

func txtByKey(txt []string) map[string]string {
	keys := map[string]string{}
	for _, s := range txt {
		key, value, _ := strings.Cut(s, "=")
		keys[key] = value
	}
	return keys
}

// announcedTXT returns the TXT record that a host's Avahi has for an instance.
func announcedTXT(h *testnet.Host, serviceType, instance string) map[string]string {
	h.T.Helper()
	testnet.Need(h.T, "avahi-browse")
	var txt []string
	testnet.Eventually(h.T, instance+" is announced", func() bool {
		out, _ := h.Try("avahi-browse", "--resolve", "--terminate", "--parsable", serviceType)
		line := regexp.MustCompile(`(?m)^=;[^;]*;[^;]*;` + instance + `.*`).FindString(out)
		for _, quoted := range regexp.MustCompile(`"([^"]*)"`).FindAllStringSubmatch(line, -1) {
			txt = append(txt, quoted[1])
		}
		return txt != nil
	})
	return txtByKey(txt)
}

func TestPrinterTextMatchesIPPEvePrinter(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "ippeveprinter")
	h.printer.Bus()
	h.printer.Avahi("use-ipv6=no")
	printers := []struct{ name, port, options, subtypes string }{
		{"Colour", "631", "-2 -s 10,5 -l Hall -M Acme -m Jet -f application/pdf,image/jpeg,image/pwg-raster,image/urf", "_print _universal"},
		{"Raster", "632", "-f image/pwg-raster", "_print"},
		{"Apple", "633", "-f image/urf", "_universal"},
		{"Plain", "634", "-f application/pdf", ""},
	}
	for _, p := range printers {
		h.printer.Start("ippeveprinter", append(strings.Fields(p.options), "-d", h.printer.Dir, "-K", h.printer.Dir, "-p", p.port, p.name)...)
	}
	for _, p := range printers {
		want := announcedTXT(h.printer, "_ipp._tcp", p.name) // it has one record for both types
		// Asked over IPP, it gives its page under the address that was used.
		want["adminurl"] = strings.Replace(want["adminurl"], "printer.local", "192.168.20.9", 1)
		for _, scheme := range []string{"ipp", "ipps"} {
			var d ipp.Description
			testnet.Eventually(t, p.name+" answers over "+scheme, func() bool {
				var err error
				d, err = describeFrom(h.laptop, scheme+"://192.168.20.9:"+p.port+"/ipp/print")
				if err != nil {
					t.Log(err) // making its key can take a loaded machine a while
				}
				return err == nil
			})
			q := d.Queues[0]
			if q.Name != p.name || q.Type != "_"+scheme+"._tcp" || strings.Join(q.Subtypes, " ") != p.subtypes {
				t.Errorf("%s over %s: got %+v, want subtypes %q", p.name, scheme, q, p.subtypes)
			}
			got := txtByKey(q.TXT)
			for _, key := range append(slices.Collect(maps.Keys(want)), "URF") {
				if got[key] != want[key] {
					t.Errorf("%s over %s: %s is %q, and the printer announces %q", p.name, scheme, key, got[key], want[key])
				}
			}
		}
	}
}

func TestPrinterTextOfACUPSServer(t *testing.T) {
	h := newHome(t)
	h.printer.Bus()
	h.printer.Avahi("use-ipv6=no")
	cups := h.printer.CUPS("Browsing Yes")
	const root = "ipp://192.168.20.9/"
	if d, err := describeFrom(h.laptop, root); err != nil || len(d.Queues) != 0 {
		t.Fatalf("a server without queues gave %+v, %v", d, err)
	}

	cups.AddQueue("laser", "-D", "Laser", "-L", "Hall", "-P", h.printer.File("laser.ppd", `*PPD-Adobe: "4.3"
*NickName: "Acme Laser"
*ColorDevice: True
*OpenUI *PageSize: PickOne
*DefaultPageSize: A4
*PageSize A4: ""
*CloseUI: *PageSize
*PaperDimension A4: "595 842"
*ImageableArea A4: "0 0 595 842"
`))
	cups.AddQueue("stopped")
	cups.AddQueue("private", "-o", "printer-is-shared=false")
	h.printer.Run("cupsdisable", "stopped")
	h.printer.Run("lpadmin", "-p", "stopped", "-c", "pool")
	h.printer.Run("lpadmin", "-p", "pool", "-o", "printer-is-shared=true")

	d, err := describeFrom(h.laptop, root)
	var paths []string
	for _, q := range d.Queues {
		paths = append(paths, txtByKey(q.TXT)["rp"])
	}
	if err != nil || strings.Join(paths, " ") != "printers/laser classes/pool printers/stopped" {
		t.Fatalf("got %q, %v", paths, err)
	}
	got, want := txtByKey(d.Queues[0].TXT), announcedTXT(h.printer, "_ipp._tcp", "Laser")
	for _, key := range []string{"rp", "ty", "note", "UUID", "Color", "Copies", "pdl", "URF", "printer-type"} {
		if got[key] != want[key] {
			t.Errorf("%s is %q, and cupsd announces %q", key, got[key], want[key])
		}
	}
	if _, err := describeFrom(h.laptop, root+"printers/private"); err == nil || !strings.Contains(err.Error(), "not shared") {
		t.Errorf("an unshared queue gave %v", err)
	}
}
