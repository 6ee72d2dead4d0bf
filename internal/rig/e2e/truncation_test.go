//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

// Avahi sends no OPT record and never asks again by TCP.
func TestWideAreaAvahiListsWhatFitsInATruncatedAnswer(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "avahi-browse")
	const total, fitting = 60, 17 // in 512 bytes
	var records []wire.Record
	for i := range total {
		records = append(records, simnet.Printer(fmt.Sprintf("Printer-%02d", i), fmt.Sprint("printer", i), fmt.Sprint("192.168.20.", 100+i))...)
	}
	h.device(records...)
	p := startProxy(h.router, "dnssec.enabled = true\n"+iotLink)
	p.browse(h.laptop, "iot.home.arpa") // keeps the list whole
	testnet.Eventually(t, "TCP brings them all", func() bool { return strings.Count(dig(h.laptop, list, "PTR"), "Printer-") == total })

	h.laptop.Bus()
	h.laptop.Avahi("[wide-area]\nenable-wide-area=yes")
	out := h.laptop.Run("avahi-browse", "--terminate", "--parsable", "--domain", "iot.home.arpa", "_ipp._tcp")
	if strings.Count(out, ";Printer-") != fitting {
		t.Errorf("want %d printers in:\n%s", fitting, out)
	}

	expectContains(t, h.laptop.Run("dig", "+dnssec", "+ignore", "+bufsize=512", list, "PTR"), " tc ", fmt.Sprintf("ANSWER: %d,", fitting))
	expectContains(t, h.laptop.Run("dig", "+dnssec", list, "PTR"), "RRSIG", fmt.Sprintf("ANSWER: %d,", total+1))
}
