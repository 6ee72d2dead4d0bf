//go:build linux

package e2e

import (
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	logWaits  = "is waiting"
	logIsBack = "is back"
)

var anInvitation = regexp.MustCompile(`sdproxy://[^\s'"]+`)

// A dwelling is one of the homes of join.md. All have devices of the same names.
type dwelling struct {
	*testing.T
	router, phone *testnet.Host
	wan, subnet   string // the subnet lacks its last byte
	nas, printer  *simnet.Device
	tunnel        *testnet.Tunnel
}

// newDwelling makes home number 1 or 2, behind the documented firewall.
func newDwelling(t *testing.T, n *testnet.Network, name, number string) *dwelling {
	t.Helper()
	testnet.Need(t, "nft", "avahi-browse")
	h := &dwelling{T: t, wan: "198.51.100." + number, subnet: "192.168." + number + "."}
	h.router = n.Host(name).Plug("wan", h.wan+"/24").Plug(name, h.subnet+"1/24").Routes()
	h.router.Batch("link set " + name + " down\nlink set " + name + " name lan\nlink set lan up")
	h.router.Run("mount", "-t", "tmpfs", "tmpfs", "/var/lib")
	h.router.Run("nft", "-f", h.router.File("nftables.conf", documented(t, "home.md", "nftables")+documented(t, "join.md", "nftables")))
	h.phone = n.Host("phone").Plug(name, h.subnet+"50/24").Via(h.subnet + "1")

	devices := n.Host("devices").Plug(name, h.subnet+"8/24", h.subnet+"9/24", h.subnet+"7/24").Via(h.subnet + "1")
	openPort(t, devices, "22")
	start := func(records []wire.Record) *simnet.Device {
		return simnet.NewDevice(devices.Multicast(name), simnet.Quirks{}, records...)
	}
	h.nas = start(simnet.Service("nas", "_smb._tcp", "nas", h.subnet+"8"))
	h.printer = start(simnet.Printer("Printer", "printer", h.subnet+"9"))
	cast := simnet.Service("Chromecast", "_googlecast._tcp", "tv", h.subnet+"7")
	cast[2] = simnet.Record(`Chromecast._googlecast._tcp.local. 4500 TXT "fn=Living Room"`)
	start(cast)
	return h
}

// allowedIPs returns the networks in a block of join.md.
func allowedIPs(t *testing.T, marker string) []string {
	t.Helper()
	return strings.Split(strings.TrimSpace(strings.TrimPrefix(documented(t, "join.md", marker), "AllowedIPs =")), ", ")
}

// connectCabin brings up the cabin's end of the tunnel.
func (h *dwelling) connectCabin(cabin *dwelling) {
	h.Helper()
	cabin.tunnel = cabin.router.WireGuard("wg0", "10.8.0.2/24")
	h.tunnel.Peer(cabin.tunnel, cabin.wan, allowedIPs(h.T, "peer-cabin")...)
	cabin.tunnel.Peer(h.tunnel, h.wan, allowedIPs(h.T, "peer-home")...)
}

func newParents(t *testing.T) (*testnet.Network, *dwelling) {
	t.Helper()
	t.Parallel()
	n := testnet.New(t)
	parents := newDwelling(t, n, "parents", "1")
	parents.tunnel = parents.router.WireGuard("wg0", "10.8.0.1/24")
	return n, parents
}

// startFromJoinPage starts an sdproxy command of join.md, with an invitation in
// place of the example's.
func startFromJoinPage(t *testing.T, host *testnet.Host, marker, invitation string) *testnet.Process {
	t.Helper()
	command := anInvitation.ReplaceAllLiteralString(documented(t, "join.md", marker), invitation)
	return host.Start("sh", "-c", strings.Replace(command, "sudo sdproxy", "exec "+binary(t), 1))
}

func (h *dwelling) serve() {
	h.Helper()
	startFromJoinPage(h.T, h.router, "serve", "").Expect(`"message":"ready"`)
}

func (h *dwelling) invite() string {
	h.Helper()
	return startFromJoinPage(h.T, h.router, "invite", "").Expect("(" + anInvitation.String() + ")\n")[1]
}

// A serviceList is what Avahi shows on a host.
type serviceList struct {
	*testnet.Process
	t *testing.T
}

func listServices(t *testing.T, host *testnet.Host) serviceList {
	t.Helper()
	host.File("resolv.conf", "")
	host.Desktop()
	command := strings.Fields(documented(t, "join.md", "browse"))
	return serviceList{host.Start(command[0], append(command[1:], "--parsable", "--no-db-lookup")...), t}
}

// text undoes Avahi's decimal escapes.
func (l serviceList) text() string {
	return regexp.MustCompile(`\\\d{3}`).ReplaceAllStringFunc(l.Output(), func(escaped string) string {
		code, _ := strconv.ParseUint(escaped[1:], 10, 8)
		return string(rune(code))
	})
}

// names returns the services that are listed, and all that ever were.
func (l serviceList) names() (now, ever []string) {
	isListed := map[string]bool{}
	for _, match := range regexp.MustCompile(`(?m)^([+-]);[^;]*;IPv4;([^;]*);`).FindAllStringSubmatch(l.text(), -1) {
		isListed[match[2]] = match[1] == "+"
	}
	ever = slices.Sorted(maps.Keys(isListed))
	return slices.DeleteFunc(slices.Clone(ever), func(name string) bool { return !isListed[name] }), ever
}

// await waits until just these are listed, in any order.
func (l serviceList) await(want ...string) {
	l.t.Helper()
	slices.Sort(want)
	testnet.Eventually(l.t, "the list is "+strings.Join(want, ", "), func() bool {
		now, _ := l.names()
		return slices.Equal(now, want)
	})
}

func (l serviceList) awaitResolved(details string) {
	l.t.Helper()
	testnet.Eventually(l.t, "the list has "+details, func() bool { return strings.Contains(l.text(), details) })
}

func (l serviceList) expectOnlyEver(want ...string) {
	l.t.Helper()
	slices.Sort(want)
	if _, ever := l.names(); !slices.Equal(ever, want) {
		l.t.Errorf("listed %q, want only %q", ever, want)
	}
}

// ownAndJoined returns a dwelling's own services and those of another.
func ownAndJoined(other string) []string {
	return []string{"Chromecast", "Printer", "nas", "Chromecast (" + other + ")", "Printer (" + other + ")", "nas (" + other + ")"}
}

// expectSees checks that both homes' devices are listed and reached under their own names.
func (h *dwelling) expectSees(list serviceList, name string, other *dwelling) {
	h.Helper()
	list.await(ownAndJoined(name)...)
	list.awaitResolved("Printer (" + name + ");_ipp._tcp;local;printer-" + name + ".local;" + other.subnet + "9;")
	list.awaitResolved("tv-" + name + ".local;" + other.subnet + `7;631;"fn=Living Room (` + name + `)"`)
	h.expectAddress("nas.local", h.subnet+"8")
	h.expectAddress("nas-"+name+".local", other.subnet+"8")
	if !canConnect(h.phone, other.subnet+"8:22", 10*time.Second) {
		h.Errorf("the NAS of %s cannot be reached", name)
	}
}

func (h *dwelling) expectAddress(name, want string) {
	h.Helper()
	if got := getent(h.phone, name); got != want {
		h.Errorf("at %s, %s gave %q, want %q", h.router.Name, name, got, want)
	}
}

func (h *dwelling) addPrinter(name string) {
	h.printer.Set(slices.Concat(simnet.Printer("Printer", "printer", h.subnet+"9"), simnet.Printer(name, "printer", h.subnet+"9"))...)
	h.printer.Announce()
}

func expectSaidOnce(t *testing.T, log, what string) {
	t.Helper()
	if times := strings.Count(log, what); times != 1 {
		t.Errorf("%q is in the log %d times:\n%s", what, times, log)
	}
}

// The cabin runs serve and join, and the parents one process with a file.
func TestTwoHomesWithEqualNamesJoinEachOtherThroughAnOutage(t *testing.T) {
	n, parents := newParents(t)
	cabin := newDwelling(t, n, "cabin", "2")
	parents.connectCabin(cabin)
	atParents, atCabin := listServices(t, parents.phone), listServices(t, cabin.phone)
	cabin.serve()
	parentsProxy := startProxy(parents.router, anInvitation.ReplaceAllLiteralString(documented(t, "join.md", "file"), cabin.invite()))
	cabinJoin := startFromJoinPage(t, cabin.router, "cabin", parents.invite())
	parents.expectSees(atParents, "cabin", cabin)
	cabin.expectSees(atCabin, "parents", parents)

	cabin.router.Batch("link set wan down")
	cabin.nas.Goodbye()
	nameCouldBeTaken := time.After(longerThanARename)
	parents.addPrinter("Plotter")
	parentsProxy.Expect(logWaits)
	cabinJoin.Expect(logWaits)
	cabin.router.Batch("link set wan up")

	atCabin.await("Chromecast", "Printer", "Chromecast (parents)", "Printer (parents)", "nas (parents)", "Plotter (parents)")
	atParents.await("Chromecast", "Printer", "nas", "Plotter", "Chromecast (cabin)", "Printer (cabin)")
	<-nameCouldBeTaken
	cabin.expectAddress("nas.local", "")
	cabin.expectAddress("nas-parents.local", parents.subnet+"8")
	atCabin.expectOnlyEver(append(ownAndJoined("parents"), "Plotter (parents)")...)
	atParents.expectOnlyEver(append(ownAndJoined("cabin"), "Plotter")...)
	for _, p := range []*testnet.Process{parentsProxy.Process, cabinJoin} {
		p.Expect(logIsBack)
		expectSaidOnce(t, p.Output(), logWaits)
	}
}

func TestAJoinWaitsForItsTunnelAndFollowsWhatIsShared(t *testing.T) {
	const lanShare, iotShare = "[[share]]\nfrom = 'lan'\nto = 'wg0'\n", "[[share]]\nfrom = 'iot'\nto = 'wg0'\n"
	n, parents := newParents(t)
	cabin := newDwelling(t, n, "cabin", "2")
	parents.router.Plug("iot", "192.168.20.1/24")
	parents.router.Run("nft", "add rule inet home input iifname iot udp dport 5353 accept")
	camera := n.Host("camera").Plug("iot", "192.168.20.5/24")
	simnet.NewDevice(camera.Multicast("iot"), simnet.Quirks{}, simnet.Service("Camera", "_rtsp._tcp", "camera", "192.168.20.5")...)
	far := startProxy(parents.router, lanShare)

	join := startFromJoinPage(t, cabin.router, "cabin", parents.invite())
	join.Expect(logWaits)
	list := listServices(t, cabin.phone)
	parents.connectCabin(cabin)
	list.await(ownAndJoined("parents")...)
	expectSaidOnce(t, join.Output(), logWaits)

	far.reload(lanShare + iotShare)
	list.await(append(ownAndJoined("parents"), "Camera (parents)")...)
	expectLacks(t, list.Output(), "\n-;")
	far.reload(iotShare)
	list.await("Chromecast", "Printer", "nas", "Camera (parents)")

	if code := join.Stop(syscall.SIGINT); code != 0 {
		t.Errorf("join ended with %d", code)
	}
	list.await("Chromecast", "Printer", "nas")
}

func TestTheJoinPagesLaptopReachesHome(t *testing.T) {
	n, home := newParents(t)
	laptop := n.Host("laptop").Plug("wan", "198.51.100.3/24")
	laptop.Run("mount", "-t", "tmpfs", "tmpfs", "/var/lib")
	laptop.Firewall("iif lo accept\nct state established,related accept\n" + documented(t, "join.md", "laptop-nftables") + "drop")
	tunnel := laptop.WireGuard("wg0", "10.8.0.3/32")
	tunnel.Peer(home.tunnel, home.wan, allowedIPs(t, "peer-home")...)
	home.tunnel.Peer(tunnel, "198.51.100.3", "10.8.0.3/32")
	list := listServices(t, laptop)
	home.serve()

	startFromJoinPage(t, laptop, "laptop", home.invite())
	list.await("Chromecast", "Printer", "nas")
	if address := getent(laptop, "nas.local"); !canConnect(laptop, address+":22", 10*time.Second) || address != home.subnet+"8" {
		t.Errorf("nas.local gave %q, or cannot be reached", address)
	}
}

func TestABadInvitationEndsAJoinWithItsCause(t *testing.T) {
	h := newHome(t)
	h.laptop.Run("mount", "-t", "tmpfs", "tmpfs", "/var/lib")
	p := startProxy(h.router, "[[share]]\nfrom = 'iot'\nto = 'lan'\n")
	const server = "sdproxy://" + gateway + ":853"
	for invitation, cause := range map[string]string{
		server + "?pin=sha256/" + strings.Repeat("A", 43) + "=": "does not match the invitation's pin",
		server + "?pin=" + p.pin[:20]:                           "has a pin that is cut short",
		server:                                                  "has no pin",
		"https://" + gateway + "?pin=" + p.pin:                  "does not begin with sdproxy://",
	} {
		join := h.laptop.Start(binary(t), "join", invitation, "--as", "parents", "--to", "lan")
		const noSignal = 0
		if code := join.Stop(noSignal); code == 0 {
			t.Errorf("%s was accepted", invitation)
		}
		expectContains(t, join.Output(), cause)
	}
}
