package nftset

import (
	"context"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/opening"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

var (
	home     = Table{"inet", "home"}
	printer  = opening.Opening{Interface: "guest", Addr: netip.MustParseAddr("10.0.0.7"), Protocol: opening.TCP, Port: 631}
	printer6 = opening.Opening{Interface: "guest", Addr: netip.MustParseAddr("fd00::7"), Protocol: opening.UDP, Port: 161}
	tv       = opening.Opening{Interface: "lan", Addr: netip.MustParseAddr("10.0.0.8")}
	tv6      = opening.Opening{Interface: "lan", Addr: netip.MustParseAddr("fd00::8")}
)

const printerText, printer6Text, tvText, tv6Text = `"guest" . 10.0.0.7 . tcp . 631`, `"guest" . fd00::7 . udp . 161`, `"lan" . 10.0.0.8`, `"lan" . fd00::8`

func list(openings ...opening.Opening) []opening.Opening { return openings }

func ports(n int) (all []opening.Opening) {
	for i := range n {
		all = append(all, opening.Opening{Interface: "lan", Addr: printer6.Addr, Protocol: opening.TCP, Port: uint16(1 + i)})
	}
	return all
}

func ruleset(table Table) string {
	text := "table " + table.String() + " {\n"
	for _, s := range Sets(table.Family) {
		text += s.Declaration() + "\n"
	}
	return text + "}\n"
}

type router struct {
	*testnet.Host
	t        *testing.T
	warnings atomic.Int32
}

func newRouter(t *testing.T, rules string) *router {
	t.Parallel()
	testnet.Need(t, "nft")
	r := &router{Host: testnet.New(t).Host("router"), t: t}
	r.load(rules)
	return r
}

func (r *router) load(rules string) { r.Run("nft", "-f", r.File("rules.nft", "flush ruleset\n"+rules)) }

// keeper returns one that checks only when the test has it tend.
func (r *router) keeper(running context.Context) *Keeper {
	k := New(running, func(Problem) { r.warnings.Add(1) })
	k.timing.check = time.Hour
	var namespace *os.File
	err := r.Inside(func() (err error) {
		namespace, err = os.Open("/proc/thread-self/ns/net")
		return err
	})
	if err != nil {
		r.t.Fatal(err)
	}
	k.kernel.namespace = int(namespace.Fd())
	r.t.Cleanup(func() {
		k.Leave()
		_ = namespace.Close()
	})
	return k
}

func (r *router) keeping(table Table, openings ...opening.Opening) *Keeper {
	k := r.keeper(r.t.Context())
	k.Use(table)
	k.Change(openings, nil)
	return k
}

func (r *router) count() int { return strings.Count(r.Run("nft", "list", "ruleset"), " expires ") }

func (r *router) holds(elements ...string) {
	r.t.Helper()
	listing := r.Run("nft", "list", "ruleset")
	isMissing := func(e string) bool {
		return !strings.Contains(listing, e+" timeout 3m expires 2m") && !strings.Contains(listing, e+" timeout 3m expires 3m")
	}
	if strings.Count(listing, " expires ") != len(elements) || slices.ContainsFunc(elements, isMissing) {
		r.t.Fatalf("want just %q in:\n%s", elements, listing)
	}
}

func expectProblem(t *testing.T, k *Keeper, want string) {
	t.Helper()
	problems := k.Status().Problems
	if len(problems) != 1 || !strings.Contains(problems[0].Text, want) || !strings.Contains(problems[0].Remedy, "sdproxy firewall-config") {
		t.Errorf("got %q, want one problem with %q", problems, want)
	}
}

func TestReferencesAreCounted(t *testing.T) {
	r := newRouter(t, ruleset(home))
	k := r.keeping(home, printer, printer, printer6, tv, tv6)
	r.holds(printerText, printer6Text, tvText, tv6Text)
	k.Change(list(tv), list(printer, printer6, tv, tv6))
	r.holds(printerText, tvText)
	k.Change(nil, list(printer, tv))
	r.holds()
}

func TestATableOfOneFamilyNeedsTwoSets(t *testing.T) {
	four, six := Table{"ip", "four"}, Table{"ip6", "six"}
	r := newRouter(t, ruleset(four)+ruleset(six))
	k := r.keeping(four, printer, tv6)
	r.holds(printerText)
	k.Use(six)
	r.holds(tv6Text)
	k.Use(Table{})
	r.holds()
	if k.kernel.conn != nil || r.warnings.Load() != 0 {
		t.Errorf("it has the socket %v, and warned %d times", k.kernel.conn, r.warnings.Load())
	}
}

func TestElementsComeBack(t *testing.T) {
	r := newRouter(t, ruleset(home))
	k := r.keeping(home, printer)
	saved := r.Run("nft", "list", "ruleset")
	k.Change(list(tv), nil)
	other := printer
	other.Port = 9100
	otherText := strings.Replace(printerText, "631", "9100", 1)

	r.Run("nft", "flush set inet home sdproxy_ports4")
	k.Change(list(other), nil) // must not hide the loss
	k.tend(t.Context())
	r.holds(printerText, otherText, tvText)

	for _, rules := range []string{ruleset(home), saved} {
		r.load(rules)
		k.tend(t.Context())
		r.holds(printerText, otherText, tvText)
	}

	r.load(ruleset(home))
	k.Change(list(tv6), list(printer))
	r.holds(tv6Text)
	k.tend(t.Context())
	r.holds(otherText, tvText, tv6Text)
	if n := r.warnings.Load(); n != 0 {
		t.Errorf("it warned %d times", n)
	}
}

func TestATableThatComesLate(t *testing.T) {
	r := newRouter(t, "")
	k := r.keeper(t.Context())
	k.timing.check = 10 * time.Millisecond
	k.Use(home)
	k.Change(list(printer), nil)
	expectProblem(t, k, "there is no nftables table inet home")
	r.load(ruleset(home))
	testnet.Eventually(t, "it is kept", func() bool { return k.Status().Elements[Ports4] == 1 })
	r.holds(printerText)
	if problems := k.Status().Problems; len(problems) > 0 || r.warnings.Load() != 1 {
		t.Errorf("it has %q, and warned %d times", problems, r.warnings.Load())
	}
}

func TestAnUnfitSetStopsNoOther(t *testing.T) {
	for want, declaration := range map[string]string{
		"has no set sdproxy_ports4": "",
		"is not of the type":        "set sdproxy_ports4 { type ipv4_addr; flags timeout; }",
		`lacks "flags timeout"`:     strings.Replace(Ports4.Declaration(), "flags timeout;", "", 1),
		"the flag interval":         strings.Replace(Ports4.Declaration(), "timeout", "timeout, interval", 1),
	} {
		t.Run(want, func(t *testing.T) {
			r := newRouter(t, strings.Replace(ruleset(home), Ports4.Declaration(), declaration, 1))
			k := r.keeping(home, printer, tv)
			r.holds(tvText)
			k.tend(t.Context())
			expectProblem(t, k, want)
			if n := r.warnings.Load(); n != 1 {
				t.Errorf("it warned %d times", n)
			}
		})
	}
}

func TestAFullSetHoldsWhatItCan(t *testing.T) {
	r := newRouter(t, strings.ReplaceAll(ruleset(home), "flags timeout;", "flags timeout; size 2;"))
	all := ports(3)
	k := r.keeping(home, all...)
	k.renewAt = time.Time{}
	k.tend(t.Context())
	expectProblem(t, k, "sdproxy_ports6 in the nftables table inet home is full")
	k.Change(nil, all[:1])
	k.tend(t.Context())
	r.holds(`"lan" . fd00::7 . tcp . 2`, `"lan" . fd00::7 . tcp . 3`)
	if problems := k.Status().Problems; len(problems) > 0 {
		t.Errorf("it still has %q", problems)
	}
}

func TestWithoutTheCapability(t *testing.T) {
	r := newRouter(t, ruleset(home))
	k := r.keeper(t.Context())
	k.kernel.table = home
	if err := k.kernel.ready(); err != nil { // entering the namespace takes a capability too
		t.Fatal(err)
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with its loss
		var none [2]unix.CapUserData
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		k.tend(t.Context())
		done <- err
	}()
	if err := <-done; err != nil {
		t.Fatal(err)
	}
	if problems := k.Status().Problems; len(problems) != 1 || !strings.Contains(problems[0].Text, "CAP_NET_ADMIN") {
		t.Errorf("got %q, want the capability named", problems)
	}
}

func TestAHandover(t *testing.T) {
	r := newRouter(t, ruleset(home))
	running, quit := context.WithCancel(t.Context())
	former := r.keeper(running)
	former.timing.lifetime = time.Minute
	former.Use(home)
	former.Change(list(printer, tv), nil)
	quit()
	former.Change(nil, list(printer, tv))
	former.Leave()

	next := r.keeping(home, printer)
	next.tend(t.Context())
	if n := r.count(); n != 2 {
		t.Fatalf("%d elements lasted, want 2", n)
	}
	next.relearnedAt, next.renewAt = time.Time{}, time.Time{}
	next.tend(t.Context())
	r.holds(printerText) // and renewed
}

func TestManyElements(t *testing.T) {
	r := newRouter(t, ruleset(home))
	all := ports(20 * batchLen)
	k := r.keeping(home, all...)
	r.load(ruleset(home))
	k.tend(t.Context())
	k.renewAt = time.Time{}
	k.tend(t.Context())
	if n := r.count(); n != len(all) {
		t.Errorf("there are %d of %d, with %q", n, len(all), k.Status().Problems)
	}
	k.Change(nil, all)
	r.holds()
}

func TestUnusedSets(t *testing.T) {
	r := newRouter(t, ruleset(home)+"table inet home { chain forward {\n"+Ports4.Rule()+"\n"+Devices6.Rule()+"\ncounter comment \"sdproxy_ports6\"\n}\n}\n")
	unused, err := r.keeping(home).Unused()
	if want := []Set{Ports6, Devices4}; err != nil || !slices.Equal(unused, want) {
		t.Errorf("got %q and %v, want %q", unused, err, want)
	}
}
