package doctor

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

func TestDeclaredPrinters(t *testing.T) {
	var d plan.Declared
	d.Domain, d.HostDomain = wire.MustName("far.example"), wire.MustName("hosts.example")
	entry := declared.Entry{Printer: &ipp.Target{URI: "ipp://192.0.2.9/"}}
	up := contact{Entry: entry, records: simnet.Records("A._ipp._tcp.local. 120 SRV 0 0 631 p.local.")}
	down := contact{Entry: entry, err: errors.New("refused\x1b")}
	for want, contacts := range map[string][]contact{
		"A._ipp._tcp.far.example. SRV 0 0 631 p.hosts.example.": {up},
		"printer ipp://192.0.2.9/1 is missing: refused":         {up, down},
		"has no shared queue":                                   {{Entry: entry}},
		"A._ipp._tcp.far.example. SRV":                          slices.Repeat([]contact{up, down}, 1000),
		"and 1990 more like these":                              slices.Repeat([]contact{down}, 2000),
	} {
		var out strings.Builder
		var findings []finding
		for i, c := range contacts {
			c.Printer = &ipp.Target{URI: fmt.Sprint("ipp://192.0.2.9/", i)}
			findings = append(findings, c.judge(d))
		}
		(&report{out: &out}).print(t.Context(), section{"declared", findings})
		if got := out.String(); !strings.Contains(got, want) || strings.Contains(got, "\x1b") || strings.Count(got, "\n") > 50 {
			t.Errorf("want %q, briefly and escaped, in:\n%s", want, got)
		}
	}
}
