package status

import (
	"bytes"
	"net/http"
	"runtime"
	"slices"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/wire"
)

func flag(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

func (h *Handler) serveMetrics(w http.ResponseWriter, _ *http.Request) {
	state, s := h.daemon.State(), &sheet{lines: map[string]*bytes.Buffer{}}
	s.add("build_info", 1, label("version", state.Version))
	s.add("goroutines", uint64(runtime.NumGoroutine()))
	s.add("reloads_total", state.Reloads, label("result", "applied"))
	s.add("reloads_total", state.FailedReloads, label("result", "rejected"))
	if end := state.CertificateEnd(); !end.IsZero() {
		s.add("certificate_expiry_timestamp_seconds", uint64(max(0, end.Unix())))
	}
	s.addServer(state)
	for _, l := range state.Links {
		s.addLink(l)
	}
	for _, source := range state.SSDPSources {
		s.addSSDPSource(source)
	}
	for _, r := range state.Remotes {
		domain, status := label("domain", catalog.Display(r.Domain)), r.Status()
		s.add("remote_up", flag(status.Err == nil), domain)
		s.add("remote_subscriptions", uint64(status.Subscriptions), domain)
	}
	for _, d := range state.Declared {
		s.addDeclared(d)
	}
	for _, m := range state.Mirrors {
		services := slices.DeleteFunc(m.Copies(), func(c mirror.Copy) bool { return c.IsHost })
		s.add("mirrored_services", uint64(len(services)), label("link", wire.Printable(m.Interface)))
	}
	for _, t := range state.SSDPTargets {
		s.addSSDPTarget(t)
	}
	s.addWake(state.Wake)
	for _, set := range state.firewallSets() {
		s.add("firewall_elements", uint64(set.Elements), label("set", string(set.Name)))
	}
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	s.addProcess()
	s.write(w)
}

func (s *sheet) addServer(state State) {
	server, bridge := state.Server(), state.Bridge()
	over := server.OverLimit
	s.add("sessions", uint64(server.Sessions))
	s.add("handshakes", uint64(server.Handshakes))
	s.add("handshakes_abandoned_total", server.AbandonedHandshakes)
	s.add("subscriptions", uint64(server.Subscriptions))
	s.add("queries_waiting", uint64(server.WaitingQueries))
	s.add("questions_in_flight", uint64(bridge.QuestionsInFlight))
	s.add("views", uint64(bridge.Views))
	s.add("queries_total", server.Queries)
	s.add("udp_packets_dropped_total", state.DroppedQueries())
	s.add("changes_total", bridge.Changes)
	s.add("pushes_total", server.Updates)
	s.add("reconfirms_total", server.Reconfirms)
	s.add("denied_total", server.Denied)
	s.add("sessions_aborted_total", server.Aborted)
	var records, nameRecords uint64
	for _, l := range state.Links {
		stats := l.Stats()
		records, nameRecords = records+stats.OverLinkLimit, nameRecords+stats.OverNameLimit
	}
	for _, limit := range []struct {
		name  string
		count uint64
	}{
		{"sessions", over.Sessions}, {"handshakes", over.Handshakes}, {"subscriptions", over.Subscriptions},
		{"backlog_bytes", over.Backlog}, {"queries", over.Queries}, {"questions", bridge.Refused},
		{"reconfirms", over.Reconfirms}, {"records", records}, {"records_per_name", nameRecords}, {"public_rate", over.PublicRate},
	} {
		s.add("over_limit_total", limit.count, label("limit", limit.name))
	}
}

func (s *sheet) addLink(l Link) {
	link := label("link", wire.Printable(l.Interface))
	stats, verifications := l.Stats(), l.Reconfirm()
	s.add("link_up", flag(l.Problem == ""), link)
	s.add("link_records", uint64(stats.Records), link)
	s.add("link_bytes", uint64(stats.Bytes), link)
	s.add("link_questions", uint64(stats.Questions), link)
	s.add("link_packets_received_total", stats.Received, link)
	s.add("link_packets_ignored_total", stats.Ignored, link)
	s.add("link_packets_dropped_total", l.Dropped(), link)
	s.add("link_bad_records_total", stats.BadRecords, link)
	s.add("link_queries_sent_total", stats.QueriesSent, link)
	s.add("link_responses_sent_total", stats.ResponsesSent, link)
	s.add("link_send_errors_total", stats.SendErrors, link)
	s.add("link_throttled_total", stats.Throttled, link)
	s.add("link_verifications_total", verifications.Confirmed, link, label("result", "confirmed"))
	s.add("link_verifications_total", verifications.Removed, link, label("result", "removed"))
}
