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
}
