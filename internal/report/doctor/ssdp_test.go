package doctor

import (
	"net/netip"
	"strings"
	"testing"
)

func TestAnswersFromTheRoutersAddressAreAWarning(t *testing.T) {
	s := search{iface: "lan", far: map[netip.AddrPort]string{netip.MustParseAddrPort("192.168.20.7:8008"): ""}}
	if f := s.judge(""); f.grade != gradeOK || !strings.Contains(f.what, "192.168.20.7 (upnp)") {
		t.Errorf("from the device's address: %+v", f)
	}
	s.standIn = netip.MustParseAddr("192.168.1.1")
	if f := s.judge(""); f.grade != gradeWarning || !strings.Contains(f.what, "192.168.1.1") || !strings.Contains(f.fix, "CAP_NET_RAW") {
		t.Errorf("from the router's address: %+v", f)
	}
	if what := s.judge("").what; !strings.Contains(what, "Chrome,") {
		t.Errorf("%q does not name Chrome, as the status page does", what)
	}
}

// A share of SSDP sets alone has no mirror, and the line above says so.
func TestAClientWithoutADomainIsToldOfSSDPToo(t *testing.T) {
	if got := judgeNoDomain(true).what; strings.Contains(got, "mirror") {
		t.Errorf("a client that may have only SSDP is told %q", got)
	}
	if got := judgeNoDomain(false).what; !strings.Contains(got, "SSDP") {
		t.Errorf("a client whose SSDP search found nothing is told %q", got)
	}
}
