package status

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/source/declared"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

// A fixedState is a daemon that never changes.
type fixedState State

func (s fixedState) State() State { return State(s) }

func giving[T any](value T) func() T { return func() T { return value } }

func healthy() State {
	const running = net.FlagUp | net.FlagRunning | net.FlagMulticast
	addrs := []netip.Prefix{netip.MustParsePrefix("fe80::1/64"), netip.MustParsePrefix("fd00::1/64"), netip.MustParsePrefix("10.0.0.1/24")}
	return State{
		Interfaces: []ifwatch.Interface{{Interface: net.Interface{Index: 1, Name: "iot", Flags: running}, Addrs: addrs}},
		Links: []Link{{
			Interface: "iot", Domain: wire.MustName("iot.example"), Reflectors: giving[[]netip.Addr](nil), Proxies: giving[[]netip.Addr](nil),
		}},
		Advice: giving[[]string](nil), Notes: giving[[]string](nil), MemoryProblem: giving[error](nil), HandshakesAbandoned: giving(false),
		CertificateEnd: giving(time.Now().AddDate(0, 1, 0)),
	}
}

func withPrinters(n int, status declared.Status) func(*State) {
	var entries []declared.Status
	for i := range n {
		status.Printer = &ipp.Target{URI: fmt.Sprint("ipp://p", i)}
		entries = append(entries, status)
	}
	return func(s *State) { s.Declared = []Declared{{wire.MustName("z"), giving(entries)}} }
}

func TestEachTroubleIsOneProblemWithARemedy(t *testing.T) {
	failure, peer := errors.New("no\x1b"), giving([]netip.Addr{netip.MustParseAddr("10.0.0.2")})
	keepAddrs := func(from, to int) func(*State) {
		return func(s *State) { s.Interfaces[0].Addrs = s.Interfaces[0].Addrs[from:to] }
	}
	endIn := func(days int) func(*State) {
		return func(s *State) { s.CertificateEnd = giving(time.Now().AddDate(0, 0, days)) }
	}
	for want, spoil := range map[string]func(*State){
		"problem: iot is down":                              func(s *State) { s.Interfaces[0].Flags, s.Links[0].Problem = 0, "down" },
		"problem: iot has no address":                       keepAddrs(0, 0),
		"problem: iot has only a link-local":                keepAddrs(0, 1),
		"warning: iot has no IPv4":                          keepAddrs(0, 2),
		"note: iot has no IPv6":                             keepAddrs(2, 3),
		"problem: mDNS cannot be opened on iot: busy":       func(s *State) { s.Links[0].Problem = "busy" },
		"problem: iot has mDNS on only one":                 func(s *State) { s.Links[0].FamilyProblem = "busy" },
		"problem: 10.0.0.2 on iot reflects":                 func(s *State) { s.Links[0].Reflectors = peer },
		"note: 10.0.0.2 on iot is another sdproxy":          func(s *State) { s.Links[0].Proxies = peer },
		"problem: clients keep abandoning":                  func(s *State) { s.HandshakesAbandoned = giving(true) },
		"warning: the certificate expires on 2000-01-06":    endIn(5),
		"problem: the certificate expired on 1999-12-31":    endIn(-1),
		"problem: copies may outlast":                       func(s *State) { s.MemoryProblem = giving(failure) },
		"warning: odd":                                      func(s *State) { s.PlanWarnings = []string{"odd"} },
		"warning: twice":                                    func(s *State) { s.Advice = giving([]string{"twice; do not"}) },
		`problem: printer ipp://p0 in z is missing: no\027`: withPrinters(1, declared.Status{State: declared.Down, Problem: failure}),
		"problem: printer ipp://p0 in z is over the limits": withPrinters(1, declared.Status{State: declared.Up, Omitted: 2}),
		"problem: printer ipp://p0 in z, printer ipp://p1 in z, printer ipp://p2 in z and 1997 more are missing; the first: no": withPrinters(
			2000, declared.Status{State: declared.Down, Problem: failure}),
		"problem: the remote far is down: refused": func(s *State) {
			s.Remotes = []Remote{{wire.MustName("far"), giving(remote.Status{Err: errors.New("refused")})}}
		},
		"problem: there are no interfaces vlan0, vlan1, vlan2 and 27 more": func(s *State) {
			s.AbsenceOf = map[string]string{}
			for i := range 30 {
				name := fmt.Sprint("vlan", i)
				s.Interfaces = append(s.Interfaces, ifwatch.Interface{Interface: net.Interface{Name: name}})
				s.PlanWarnings, s.AbsenceOf["no "+name] = append(s.PlanWarnings, "no "+name), name
			}
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			h, state := newRouter(t, iotLink).handler, healthy()
			spoil(&state)
			h.daemon = fixedState(state)
			got := h.problems()
			if len(got) != 1 || !strings.HasPrefix(string(got[0].Severity)+": "+got[0].Text, want) || got[0].Remedy == "" {
				t.Errorf("got %q, want %q", got, want)
			}
			if strings.Contains(want, "certificate") && len(state.warnings()) != 1 {
				t.Errorf("%s: the status warns %q", want, state.warnings())
			}
		})
	}
}

func TestASessionCountsAllItsSubscriptions(t *testing.T) {
	sessions := func(int) []pushserver.Session {
		return []pushserver.Session{{Subscriptions: make([]wire.Question, 1205)}}
	}
	got, err := json.Marshal(New(fixedState{Sessions: sessions}).sessions())
	if err != nil || !strings.Contains(string(got), `"subscription_count":1205`) {
		t.Errorf("%s, %v", got, err)
	}
}

func TestAJoinBesideTheProxyIsNoFinding(t *testing.T) {
	s := healthy()
	s.Links[0].Addresses = s.Interfaces[0].Addrs
	s.Links[0].Proxies = giving([]netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("fe80::1%iot")})
	var f findings
	f.addLinks(s)
	if got := f.grouped(); len(got) > 0 {
		t.Errorf("got %v", got)
	}
}
