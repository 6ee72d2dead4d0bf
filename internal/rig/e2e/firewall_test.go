//go:build linux

package e2e

import (
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A guardedHome has a guest, and the firewall of home.md.
type guardedHome struct {
	*home
	guest   *testnet.Host
	ruleset string // a file
}

func newGuardedHome(t *testing.T) *guardedHome {
	t.Helper()
	h := &guardedHome{home: newHome(t)}
	testnet.Need(t, "nft")
	h.router.Plug("guest", guestGateway+"/24", "fd00:30::1/64")
	h.guest = h.Host("guest").Plug("guest", "192.168.30.5/24", "fd00:30::5/64").Via(guestGateway).Via("fd00:30::1")
	h.laptop.Via("fd00:1::1")
	return h
}

// onIoT adds a host whose addresses end in number, and which listens on some ports.
func (h *guardedHome) onIoT(name, number string, ports ...string) *testnet.Host {
	h.Helper()
	host := h.Host(name).Plug("iot", "192.168.20."+number+"/24", "fd00:20::"+number+"/64").Via("192.168.20.1").Via("fd00:20::1")
	for _, port := range ports {
		openPort(h.T, host, port)
	}
	return host
}

// start follows step 3 of home.md for a configuration, and starts the proxy.
func (h *guardedHome) start(config string) *proxy {
	h.Helper()
	h.ruleset = h.router.File("nftables.conf", documented(h.T, "home.md", "nftables"))
	command := binary(h.T) + " firewall-config --config " + writeConfig(h.router, config)
	here := strings.NewReplacer("sudo ", "", "/etc/", h.router.Dir+"/", "sdproxy firewall-config", command)
	h.router.Run("sh", "-ec", here.Replace(documented(h.T, "home.md", "load")))
	return startProxy(h.router, config)
}

// open returns the elements for an interface, sorted and without its name.
func (h *guardedHome) open(iface string) (elements []string) {
	h.Helper()
	element := regexp.MustCompile(`"` + iface + `" \. (\S+(?: \. \w+ \. \d+)?) `)
	for _, match := range element.FindAllStringSubmatch(h.router.Run("nft", "list", "table", "inet", "home"), -1) {
		elements = append(elements, match[1])
	}
	slices.Sort(elements)
	return elements
}

// awaitOpen waits until just these are open, in any order.
func (h *guardedHome) awaitOpen(iface string, want ...string) {
	h.Helper()
	slices.Sort(want)
	var last []string
	testnet.Eventually(h.T, iface+" may reach just "+strings.Join(want, ", "), func() bool {
		if now := h.open(iface); !slices.Equal(now, last) {
			h.Logf("%s may reach %q", iface, now)
			last = now
		}
		return slices.Equal(last, want)
	})
}

func (h *guardedHome) expectOpenToGuest(want ...string) {
	h.Helper()
	if got := h.open("guest"); !slices.Equal(got, want) {
		h.Errorf("guest may reach %q, want %q", got, want)
	}
}

func expectReached(t *testing.T, from *testnet.Host, addresses ...string) {
	t.Helper()
	for _, address := range addresses {
		if !canConnect(from, address, 10*time.Second) {
			t.Errorf("%s cannot reach %s", from.Name, address)
		}
	}
}

func expectUnreached(t *testing.T, from *testnet.Host, addresses ...string) {
	t.Helper()
	var tries sync.WaitGroup
	for _, address := range addresses {
		tries.Go(func() {
			if canConnect(from, address, time.Second/2) {
				t.Errorf("%s reaches %s", from.Name, address)
			}
		})
	}
	tries.Wait()
}

func TestAnOpeningLastsJustAsLongAsItsService(t *testing.T) {
	h := newGuardedHome(t)
	config := documented(t, "reference/access.md", "open")
	p := h.start(config)
	both := []string{"192.168.20.7 . tcp . 631", "fd00:20::7 . tcp . 631"}
	lobby := h.onIoT("lobby", "7", "631")
	// A new entry counts as confirmed twice this long ago, which is too long to be believed.
	h.router.Run("sh", "-c", "echo 600000 >/proc/sys/net/ipv6/neigh/iot/base_reachable_time_ms")
	lobby.Batch("link set iot address 02:00:00:00:00:07")
	h.router.Batch("neighbour add fd00:20::7 dev iot lladdr 02:00:00:00:00:07 nud stale")

	watch := h.guest.Start(binary(t), "watch", "lobby.iot.home.arpa", "AAAA", "--server", guestGateway, "--pin", p.pin)
	browser := p.browse(h.guest, "iot.home.arpa", "--server", guestGateway)
	device := simnet.NewDevice(lobby.Multicast("iot"), simnet.Quirks{}, simnet.Printer("Lobby", "lobby", "192.168.20.7", "fd00:20::7")...)
	device.Announce()
	browser.Expect("Lobby")
	h.expectOpenToGuest(both...)
	watch.Expect("add .* fd00:20::7")
	expectReached(t, h.guest, "192.168.20.7:631", "[fd00:20::7]:631")

	h.router.Run("nft", "-f", h.ruleset) // which begins with flush ruleset
	h.awaitOpen("guest", both...)

	p.stopCleanly(syscall.SIGUSR2)
	h.expectOpenToGuest(both...)
	p = startProxy(h.router, config)
	h.expectOpenToGuest(both...)
	p.browse(h.guest, "iot.home.arpa", "--server", guestGateway).Expect("Lobby")
	h.expectOpenToGuest(both...)

	p.reload(strings.Replace(config, `to = "guest"`, `to = "lan"`, 1))
	h.awaitOpen("lan", both...)
	h.awaitOpen("guest")
	expectUnreached(t, h.guest, "192.168.20.7:631", "[fd00:20::7]:631")

	device.Goodbye()
	device.Unplug()
	h.awaitOpen("lan")
}

func TestAPrinterAtAnothersAddressOpensNothing(t *testing.T) {
	h := newGuardedHome(t)
	h.onIoT("neighbour", "8", "631")
	p := h.start(documented(t, "reference/access.md", "open"))
	h.device(slices.Concat(
		simnet.Printer("Neighbour", "a", "192.168.20.8", "fd00:20::8"), simnet.Printer("Router", "b", "192.168.20.1"),
		simnet.Printer("Laptop", "c", "192.168.1.50"), simnet.Printer("Far", "d", "203.0.113.9"), simnet.Printer("Itself", "e", "192.168.20.9"),
	)...)
	testnet.Eventually(t, "the guest is told of them", func() bool {
		told := p.pushed(h.guest, guestGateway)
		return strings.Contains(told, "Neighbour") && strings.Contains(told, "Far") && strings.Contains(told, "Itself")
	})
	h.expectOpenToGuest("192.168.20.9 . tcp . 631")
	expectUnreached(t, h.guest, "192.168.20.8:631", "[fd00:20::8]:631")
}

func TestATunnelReachesOnlyWhatIsSharedWithIt(t *testing.T) {
	h := newGuardedHome(t)
	h.router.Plug("wan", "198.51.100.1/24")
	away := h.Host("away").Plug("wan", "198.51.100.3/24")
	near, far := h.router.WireGuard("wg0", "10.8.0.1/24"), away.WireGuard("wg0", "10.8.0.3/24")
	near.Peer(far, "198.51.100.3", "10.8.0.3/32")
	far.Peer(near, "198.51.100.1", allowedIPs(t, "peer-home")...)
	openPort(t, h.laptop, "631")
	openPort(t, h.laptop, "22")
	simnet.NewDevice(h.laptop.Multicast("lan"), simnet.Quirks{}, simnet.Printer("Desk", "desk", "192.168.1.50")...)

	p := h.start(documented(t, "join.md", "open"))
	wide := regexp.MustCompile(`iifname "wg0" oifname "lan".*`)
	h.router.Run("nft", "-f", h.router.File("join.conf", wide.ReplaceAllString(documented(t, "join.md", "nftables"), "")))
	p.browse(away, "lan.home.arpa", "--server", "10.8.0.1").Expect("Desk")
	expectReached(t, away, "192.168.1.50:631")
	expectUnreached(t, away, "192.168.1.50:22")
}

func TestADeclaredPrinterIsOpened(t *testing.T) {
	h := newGuardedHome(t)
	far := h.farHost()
	far.CUPS("").AddQueue("lobby") // ippeveprinter refuses to be called by another name
	openPort(t, far, "80")
	h.router.Dnsmasq("address=/lobby.example/10.20.0.8")
	h.start(`
firewall.table = "inet home"
printer = [
  { domain = "far.home.arpa", uri = "ipp://10.20.0.9/printers/lobby" },
  { domain = "named.home.arpa", uri = "ipp://lobby.example/printers/lobby" },
]
share = [
  { from = "far.home.arpa", to = "guest", open = "ports" },
  { from = "named.home.arpa", to = "lan", open = "ports" },
]`)
	h.awaitOpen("guest", "10.20.0.9 . tcp . 631")
	h.awaitOpen("lan", "10.20.0.8 . tcp . 631")
	expectReached(t, h.guest, "10.20.0.9:631")
	expectReached(t, h.laptop, "10.20.0.8:631")
	expectUnreached(t, h.guest, "10.20.0.9:80", "10.20.0.8:631")
}

func TestThePrintedRulesAreEnoughAndLoadAlone(t *testing.T) {
	h := newGuardedHome(t)
	load := func(config, before string) {
		t.Helper()
		rules := h.router.Run("sh", "-c", binary(t)+" firewall-config 2>/dev/null --config "+writeConfig(h.router, config))
		h.router.Run("nft", "-f", h.router.File("rules.conf", "flush ruleset\n"+before+rules))
	}
	for _, table := range []string{"", "ip home", "ip6 home", "inet home"} {
		load(`allow = ["203.0.113.0/24", "2001:db8::/32"]
firewall.table = "`+table+`"
share = [{ from = "iot", to = ["lan", "vlan*", "*", 'a"b', "$x;#{"] }]`, "")
	}

	config := documented(t, "reference/access.md", "open")
	load(config, `table inet home {
	chain input { type filter hook input priority filter; policy drop; }
	chain forward { type filter hook forward priority filter; policy drop; }
}
`)
	p := startProxy(h.router, config)
	h.onIoT("lobby", "7", "631").Avahi("use-ipv4=no", "Lobby")
	p.browse(h.guest, "iot.home.arpa", "--server", guestGateway).Expect("Lobby")
	expectDig(t, h.guest, "fd00:20::7", "@"+guestGateway, sharePort, "lobby.iot.home.arpa", "AAAA")
	expectReached(t, h.guest, "[fd00:20::7]:631")
}
