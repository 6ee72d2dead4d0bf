package status

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/wire"
)

// The types in this file are the JSON that programs rely on.

type summaryJSON struct {
	Version       string    `json:"version"`
	Hostname      string    `json:"hostname"`
	Pin           string    `json:"pin"`
	Started       time.Time `json:"started"`
	Ready         bool      `json:"ready"`
	Sessions      int       `json:"sessions"`
	Subscriptions int       `json:"subscriptions"`
	// Sights say who sees what, a sentence each.
	Sights   []string `json:"sights"`
	Warnings []string `json:"warnings"`
	// Unserved are the interfaces that the configuration names, and on which nobody can be served now.
	Unserved []string `json:"unserved"`
}

func (h *Handler) summary() summaryJSON {
	s, options := h.daemon.State(), h.access.Load()
	sights := append([]string{}, options.Plan.Sights()...)
	hostname, server := catalog.Display(options.Config.Hostname), s.Server()
	return summaryJSON{s.Version, hostname, s.Pin(), s.Started, s.Ready, server.Sessions, server.Subscriptions, sights, s.warnings(), s.unserved()}
}

// A Share is an item of /api/v1/shares: what a share or a mirror takes to one interface.
type Share struct {
	Kind   string `json:"kind"` // share or mirror
	From   string `json:"from"`
	Domain string `json:"domain"`
	To     string `json:"to"`
	What   string `json:"what"`
	// Multicast is false if only DNS and Push carry it.
	Multicast bool `json:"multicast"`
}

func (h *Handler) shares() []Share {
	shares := []Share{}
	for _, f := range h.access.Load().Plan.Feeds {
		kind := "mirror"
		if f.Shared {
			kind = "share"
		}
		shares = append(shares, Share{kind, f.Source, catalog.Display(f.From), wire.Printable(f.Target), f.What, f.Multicast})
	}
	return shares
}

// LinkJSON is an item of /api/v1/links.
type LinkJSON struct {
	Interface string         `json:"interface"`
	Domain    string         `json:"domain"`
	Up        bool           `json:"up"`
	Problem   string         `json:"problem,omitempty"`
	Addresses []netip.Prefix `json:"addresses"`
	Records   int            `json:"records"`
	Questions int            `json:"questions"`
	Received  uint64         `json:"packets_received"`
	// Reflectors are hosts that forward mDNS onto the link.
	Reflectors []netip.Addr `json:"reflectors,omitempty"`
}

func (h *Handler) links() []LinkJSON {
	links := []LinkJSON{}
	for _, l := range h.daemon.State().Links {
		stats := l.Stats()
		links = append(links, LinkJSON{
			l.Interface, catalog.Display(l.Domain), l.Problem == "", l.Problem, append([]netip.Prefix{}, l.Addresses...),
			stats.Records, stats.Questions, stats.Received, l.Reflectors(),
		})
	}
	return links
}

type remoteJSON struct {
	Domain        string `json:"domain"`
	Join          string `json:"join,omitempty"`
	Subscriptions int    `json:"subscriptions"`
	Problem       string `json:"problem,omitempty"`
}

func (h *Handler) remotes() []remoteJSON {
	remotes := []remoteJSON{}
	state := h.daemon.State()
	for _, r := range state.Remotes {
		s := r.Status()
		j, _ := state.joinAt(r.Domain)
		item := remoteJSON{Domain: catalog.Display(r.Domain), Join: j.Name, Subscriptions: s.Subscriptions}
		if s.Err != nil {
			item.Problem = s.Err.Error()
		}
		remotes = append(remotes, item)
	}
	return remotes
}

type mirrorJSON struct {
	Interface string `json:"interface"`
	Source    string `json:"source"`
	Local     string `json:"local"` // empty while held back
}

func (h *Handler) mirrors() []mirrorJSON {
	mirrors := []mirrorJSON{}
	for _, m := range h.daemon.State().Mirrors {
		for _, c := range m.Copies() {
			mirrors = append(mirrors, mirrorJSON{m.Interface, catalog.Display(c.Source), catalog.Display(c.Local)})
		}
	}
	return mirrors
}

type sessionJSON struct {
	Client netip.Addr `json:"client"`
	Since  time.Time  `json:"since"`
	TLS    bool       `json:"tls"`
	// Subscriptions has at most 100 of the Count that there are.
	Subscriptions []string `json:"subscriptions"`
	Count         int      `json:"subscription_count"`
}

func (h *Handler) sessions() []sessionJSON {
	const maxSessions, maxSubscriptions = 500, 100
	sessions := []sessionJSON{}
	for _, s := range h.daemon.State().Sessions(maxSessions) {
		questions := []string{}
		for _, q := range s.Subscriptions[:min(len(s.Subscriptions), maxSubscriptions)] {
			questions = append(questions, q.String())
		}
		sessions = append(sessions, sessionJSON{s.Client, s.Since, s.TLS, questions, len(s.Subscriptions)})
	}
	return sessions
}

type hostJSON struct {
	Name      string       `json:"name"`
	Addresses []netip.Addr `json:"addresses"`
	Services  int          `json:"services"`
}

func hostsOf(services []Service) []hostJSON {
	hosts, index := []hostJSON{}, map[string]int{}
	for _, s := range services {
		if i, seen := index[s.Host]; seen {
			hosts[i].Services++
		} else if s.Host != "" {
			index[s.Host], hosts = len(hosts), append(hosts, hostJSON{s.Host, s.Addresses, 1})
		}
	}
	slices.SortFunc(hosts, func(a, b hostJSON) int { return cmp.Compare(a.Name, b.Name) })
	return hosts
}

type eventJSON struct {
	Time time.Time `json:"time"`
	Text string    `json:"text"`
}

type events struct {
	mu   sync.Mutex
	list []eventJSON
}

func (e *events) add(text string) {
	const keep = 100
	e.mu.Lock()
	defer e.mu.Unlock()
	e.list = append(e.list[max(0, len(e.list)-keep+1):], eventJSON{time.Now(), text})
}

// recent returns the newest first.
func (e *events) recent() []eventJSON {
	e.mu.Lock()
	defer e.mu.Unlock()
	list := append([]eventJSON{}, e.list...)
	slices.Reverse(list)
	return list
}
