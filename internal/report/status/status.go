// Package status serves the status page, its JSON, and metrics. It changes
// nothing, but it browses the zones while someone is looking.
package status

import (
	"embed"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/internal/system/arrival"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

//go:embed page
var embedded embed.FS

const policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'"

// Daemon is what the page is about.
type Daemon interface {
	// State waits for nothing.
	State() State
}

// State is the daemon as it was after its last change. What moves in between, or
// is costly to list, is a function, so a route pays only for what it shows.
type State struct {
	Version  string
	Started  time.Time
	Ready    bool
	Links    []Link
	Remotes  []Remote
	Declared []Declared
	Mirrors  []Mirror
	// SSDPTargets are the links with which SSDP devices are shared.
	SSDPTargets []SSDPTarget
	SSDPSources []SSDPSource
	// Joins are also among the Remotes, under their domains.
	Joins []plan.Join
	Reach Reach
	// Firewall may be nil.
	Firewall Firewall
	Wake     Wake

	// Interfaces are those of the links and of the shares' targets.
	Interfaces []ifwatch.Interface
	// Absent names the interfaces that a share, mirror or rule is for, and that do not exist.
	Absent       func() []string
	PlanWarnings []string
	// AbsenceOf has the interface of each of PlanWarnings that is about a missing one.
	AbsenceOf     map[string]string
	Advice, Notes func() []string

	Reloads, FailedReloads uint64
	// RejectedReload is the error of the last reload, if it had one.
	RejectedReload error

	Pin      func() string
	Server   func() pushserver.Stats
	Sessions func(limit int) []pushserver.Session
	Bridge   func() bridge.Stats
	// DroppedQueries counts the packets that the kernel dropped on the DNS sockets.
	DroppedQueries func() uint64
	// CertificateEnd is zero without a certificate.
	CertificateEnd      func() time.Time
	HandshakesAbandoned func() bool
	// MemoryProblem says why the mirrors' memory could not be written last time.
	MemoryProblem func() error
}

// Link is the state of a link.
type Link struct {
	Interface string
	Domain    wire.Name
	Addresses []netip.Prefix
	// Problem is empty if the link is up.
	Problem string
	// FamilyProblem says why it has sockets for only one of IPv4 and IPv6.
	FamilyProblem string
	Stats         func() mdns.Stats
	Reconfirm     func() reconfirm.Stats
	// Dropped counts the packets that came faster than they were read.
	Dropped func() uint64
	// Reflectors have brought our own copies onto the link.
	Reflectors func() []netip.Addr
	// Proxies are other sdproxies whose copies were heard on the link.
	Proxies func() []netip.Addr
}

// Remote is the state of a remote zone.
type Remote struct {
	Domain wire.Name
	Status func() remote.Status
}

// Mirror is what one link is shown of others.
type Mirror struct {
	Interface string
	Copies    func() []mirror.Copy
}

// Options says who may look, and at what.
type Options struct {
	// Hosts are the names, besides localhost, by which the page may be reached.
	Hosts []string
	// Gate admits the clients that are not on this machine.
	Gate access.Gate
	// Zones are the daemon's, with their sources.
	Zones []bridge.Zone
	// Plan and its Config say who sees what.
	Plan   *plan.Plan
	Config *config.Config
	// Bridge has been configured with Zones.
	Bridge *bridge.Bridge

	configuredAt time.Time
	rules        [][]access.Rule    // made from Zones
	zones        map[wire.Name]zone // by folded domain
}

// A Handler is the status listener's. It serves only connections from
// [Handler.Listener], and is safe for concurrent use.
type Handler struct {
	daemon Daemon
	mux    *http.ServeMux
	events events
	access atomic.Pointer[Options]
}

// New returns a handler that must be configured before it serves.
func New(daemon Daemon) *Handler {
	h := &Handler{daemon: daemon, mux: http.NewServeMux()}
	page, _ := fs.Sub(embedded, "page")
	files, _ := fs.Glob(page, "*")
	for _, file := range files {
		route := "/" + strings.Replace(file, "index.html", "{$}", 1)
		content, _ := fs.ReadFile(page, file)
		kind := map[string]string{".html": "text/html", ".js": "text/javascript", ".css": "text/css"}[path.Ext(file)]
		h.mux.HandleFunc("GET "+route, func(w http.ResponseWriter, _ *http.Request) { send(w, kind, content) })
	}
	h.mux.HandleFunc("GET /api/v1/services", h.surveyed(func(s survey) any { return s.services() }))
	h.mux.HandleFunc("GET /api/v1/hosts", h.surveyed(func(s survey) any { return hostsOf(s.services()) }))
	h.mux.HandleFunc("GET /api/v1/devices", h.surveyed(func(s survey) any { return withoutUnserved(s.devices(h.printerNames()), s.unserved) }))
	h.mux.HandleFunc("GET /api/v1/lists", serveJSON(h.lists))
	h.mux.HandleFunc("GET /api/v1/unmatched", serveJSON(h.unmatchedFilters))
	h.mux.HandleFunc("GET /api/v1/shares", serveJSON(h.shares))
	h.mux.HandleFunc("GET /api/v1/status", serveJSON(h.summary))
	h.mux.HandleFunc("GET /api/v1/problems", serveJSON(h.problems))
	h.mux.HandleFunc("GET /api/v1/links", serveJSON(h.links))
	h.mux.HandleFunc("GET /api/v1/remotes", serveJSON(h.remotes))
	h.mux.HandleFunc("GET /api/v1/declared", serveJSON(h.declared))
	h.mux.HandleFunc("GET /api/v1/mirrors", serveJSON(h.mirrors))
	h.mux.HandleFunc("GET /api/v1/firewall", serveJSON(h.firewall))
	h.mux.HandleFunc("GET /api/v1/sessions", serveJSON(h.sessions))
	h.mux.HandleFunc("GET /api/v1/events", serveJSON(h.events.recent))
	h.mux.HandleFunc("GET /metrics", h.serveMetrics)
	h.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { send(w, "text/plain", []byte("ok\n")) })
	h.mux.HandleFunc("GET /readyz", h.serveReady)
	return h
}

// Configure replaces the options.
func (h *Handler) Configure(options Options) {
	options.configuredAt, options.rules, options.zones = time.Now(), rulesOf(options.Zones), options.zonesByDomain()
	h.access.Store(&options)
}

// Note adds to the recent events. The text must be safe to print.
func (h *Handler) Note(text string) { h.events.add(text) }

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Content-Security-Policy", policy)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Referrer-Policy", "no-referrer")
	header.Set("Cache-Control", "no-store")
	options := h.access.Load()
	switch client, known := options.clientOf(r); {
	case !known || !options.Gate.Admits(client):
		http.Error(w, "this client is not in the allow list; add its network to allow, or open the page on the proxy's own machine", http.StatusForbidden)
	case strings.HasPrefix(r.URL.Path, "/api/") && !options.seesAll(client):
		http.Error(w, "the status page shows more than is shared with this client; open it on the proxy's own machine, or through ssh -L", http.StatusForbidden)
	case !options.knowsHost(r.Host):
		// A web page could otherwise point its own name here and read the answers.
		http.Error(w, "unknown Host; add it to listen.status_hosts", http.StatusForbidden)
	default:
		h.mux.ServeHTTP(w, r)
	}
}

func (o *Options) clientOf(r *http.Request) (client lookup.Client, known bool) {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(arrival.Addr)
	if !ok {
		return client, false
	}
	return o.clientAt(local.Origin)
}

func (o *Options) clientAt(origin arrival.Origin) (client lookup.Client, known bool) {
	client, known = o.Gate.Machine.Arrival(origin.Remote, origin.Local, origin.Index)
	if origin.Remote.IsLoopback() {
		client.Role = lookup.Operator
	}
	return client, known
}

// seesAll reports whether client sees all of every zone, in every realm.
func (o *Options) seesAll(client lookup.Client) bool {
	for _, rules := range o.rules {
		if grant := o.Gate.Machine.Decide(rules, client); !grant.IsEverything() {
			return false
		}
	}
	return !slices.ContainsFunc(o.Plan.Bridge.Realms, func(r bridge.Realm) bool { return !o.Gate.Machine.IsWithin(client, r.Clients) })
}

func rulesOf(zones []bridge.Zone) [][]access.Rule {
	rules := make([][]access.Rule, len(zones))
	for i, z := range zones {
		for _, r := range z.Rules {
			rules[i] = append(rules[i], access.Rule(r))
		}
	}
	return rules
}

func (o *Options) knowsHost(host string) bool {
	if bare, _, err := net.SplitHostPort(host); err == nil {
		host = bare
	}
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	is := func(name string) bool {
		return strings.EqualFold(strings.TrimSuffix(name, "."), strings.TrimSuffix(host, "."))
	}
	return err == nil || is("localhost") || slices.ContainsFunc(o.Hosts, is)
}

func (h *Handler) serveReady(w http.ResponseWriter, _ *http.Request) {
	if !h.daemon.State().Ready {
		http.Error(w, "no link is up, or the proxy is stopping", http.StatusServiceUnavailable)
		return
	}
	send(w, "text/plain", []byte("ready\n"))
}

// surveyed serves something made from the services, unless the client has it.
func (h *Handler) surveyed(present func(survey) any) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		s := h.look(r.Context())
		s.unserved = h.daemon.State().unserved()
		s.pattern = strings.TrimSpace(r.URL.Query().Get("match"))
		version := `"` + s.version() + `"`
		w.Header().Set("ETag", version)
		if r.Header.Get("If-None-Match") == version {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		sendJSON(w, r, present(s))
	}
}

func send(w http.ResponseWriter, kind string, content []byte) {
	w.Header().Set("Content-Type", kind+"; charset=utf-8")
	_, _ = w.Write(content)
}
