package status

import (
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/publish/upnp"
	"github.com/sdproxy/sdproxy/wire"
)

// An SSDPTarget is a link on which SSDP searches are answered.
type SSDPTarget struct {
	Interface string
	// Problem says why it has no sockets although it is up.
	Problem error
	// Undisguised says why replies come from this machine's address.
	Undisguised error
	Stats       func() upnp.Stats
}

const undisguisedEffect = "SSDP replies on {} come from this machine's address and not the device's, " +
	"so Chrome's DIAL, Sonos libraries and LG's ConnectSDK will not find the devices"

var (
	unansweredSSDP = &kind{
		SeverityProblem, "SSDP searches cannot be answered on {}", "SSDP searches cannot be answered on {}",
		"remove the cause, such as a program that keeps port 1900 to itself; the proxy tries again every 2 s",
	}
	undisguised = &kind{
		SeverityProblem, undisguisedEffect, undisguisedEffect,
		`grant CAP_NET_RAW on Linux ("sudo sdproxy-grant ssdp" does, for Debian's service)`,
	}
)

// Problems returns what is wrong with t.
func (t SSDPTarget) Problems() []Problem {
	found := new(findings)
	found.addSSDPTarget(t)
	return found.grouped()
}

func (f *findings) addSSDPTarget(t SSDPTarget) {
	name := wire.Printable(t.Interface)
	switch {
	case t.Problem != nil:
		f.add(unansweredSSDP, name, escape.Error(t.Problem).Error())
	case t.Undisguised != nil:
		f.add(undisguised, name, escape.Error(t.Undisguised).Error())
	}
}

func (s *sheet) addSSDPTarget(t SSDPTarget) {
	link, stats := label("link", wire.Printable(t.Interface)), t.Stats()
	s.add("ssdp_published_devices", uint64(stats.Devices), link)
	s.add("ssdp_client_searches_total", stats.Searches, link)
	s.add("ssdp_client_searches_throttled_total", stats.Throttled, link)
	s.add("ssdp_client_messages_ignored_total", stats.Ignored, link)
	s.add("ssdp_published_total", stats.Responses, link, label("kind", "response"))
	s.add("ssdp_published_total", stats.Alives, link, label("kind", "alive"))
	s.add("ssdp_published_total", stats.Byebyes, link, label("kind", "byebye"))
	s.add("ssdp_publish_errors_total", stats.SendErrors, link)
}
