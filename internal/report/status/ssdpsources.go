package status

import (
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/source/upnp"
	"github.com/sdproxy/sdproxy/wire"
)

// SSDPSource is the state of a link whose SSDP devices are shared.
type SSDPSource struct {
	Interface string
	// Problem says why it has no sockets.
	Problem string
	Stats   func() upnp.Stats
}

var deafToSSDP = &kind{
	SeverityProblem, "SSDP devices cannot be heard on {}", "SSDP devices cannot be heard on {}",
	"remove the cause, such as a program that keeps UDP port 1900 or 1901 to itself; the proxy tries again every 2 s",
}

func (f *findings) addSSDPSources(s State) {
	for _, source := range s.SSDPSources {
		if source.Problem != "" {
			f.add(deafToSSDP, wire.Printable(source.Interface), escape.Unseen(source.Problem))
		}
	}
}

func (s *sheet) addSSDPSource(source SSDPSource) {
	link, stats := label("link", wire.Printable(source.Interface)), source.Stats()
	s.add("ssdp_source_devices", uint64(stats.Devices), link)
	s.add("ssdp_source_received_total", stats.Received, link)
	s.add("ssdp_source_dropped_total", stats.Oversized, link, label("reason", "oversized"))
	s.add("ssdp_source_dropped_total", stats.Malformed, link, label("reason", "malformed"))
	s.add("ssdp_source_dropped_total", stats.Disbelieved, link, label("reason", "disbelieved"))
	s.add("ssdp_source_dropped_total", stats.Suppressed, link, label("reason", "gateway"))
	s.add("ssdp_source_dropped_total", stats.OverLimit, link, label("reason", "limit"))
	s.add("ssdp_source_searches_total", stats.Searches, link)
	s.add("ssdp_source_failed_fetches_total", stats.FailedFetches, link)
}
