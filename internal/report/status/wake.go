package status

import (
	"fmt"

	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/publish/wake"
	"github.com/sdproxy/sdproxy/wire"
)

// Wake is the state of the relay for Wake-on-LAN.
type Wake struct {
	Targets []string
	Counts  func(target string) wake.Counts
	// Unbound says why a port is not listened on.
	Unbound map[uint16]error
}

var noWakePort = &kind{
	severity: SeverityProblem, one: "Wake-on-LAN to UDP port {} is not relayed",
	remedy: "stop the program that has the port, such as inetd or another relay, or give the proxy CAP_NET_BIND_SERVICE; it tries again every 2 s",
}

func unboundPort(port uint16, err error) finding {
	return finding{fmt.Sprint(port), escape.Error(err).Error()}
}

// WakeWarning says what to do about a port for Wake-on-LAN that cannot be bound.
func WakeWarning(port uint16, err error) string {
	return noWakePort.of(unboundPort(port, err)).String()
}

func (f *findings) addWake(w Wake) {
	for _, port := range wake.Ports {
		if err := w.Unbound[port]; err != nil {
			found := unboundPort(port, err)
			f.add(noWakePort, found.subject, found.reason)
		}
	}
}

func (s *sheet) addWake(w Wake) {
	for _, target := range w.Targets {
		link, counts := label("link", wire.Printable(target)), w.Counts(target)
		s.add("wake_packets_total", counts.Relayed, link, label("result", "relayed"))
		s.add("wake_packets_total", counts.Refused, link, label("result", "refused"))
		s.add("wake_packets_total", counts.Limited, link, label("result", "limited"))
		s.add("wake_packets_total", counts.Failed, link, label("result", "failed"))
	}
}
