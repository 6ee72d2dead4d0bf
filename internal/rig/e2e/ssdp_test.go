//go:build linux

package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cast"
	"github.com/chromedp/chromedp"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/ssdp"
)

const dialService = "urn:dial-multiscreen-org:service:dial:1"

var anyPort = netip.MustParseAddrPort("0.0.0.0:0")

func dialTV(name, address string) testnet.UPnPDevice {
	return testnet.UPnPDevice{Name: name, At: address + ":8008", Types: []string{dialService}, MaxAge: 1800}
}

func shareOfSSDP(from, to, set string) string {
	return fmt.Sprintf("[[share]]\nfrom = %q\nto = [%q]\nservices = [%q]\n", from, to, set)
}

func (p *proxy) awaitPublished(link string, devices int) {
	p.host.T.Helper()
	testnet.Eventually(p.host.T, fmt.Sprint(link, " is shown ", devices, " SSDP devices"), func() bool {
		return p.metric(`sdproxy_ssdp_published_devices{link="`+link+`"}`) == devices
	})
}

// gssdpFinds returns the USNs that gssdp-discover lists, in order.
func gssdpFinds(from *testnet.Host, link string) []string {
	from.T.Helper()
	testnet.Need(from.T, "gssdp-discover")
	out := from.Run("gssdp-discover", "--interface", link, "--timeout", "4", "--message-type", "available")
	return slices.Compact(slices.Sorted(slices.Values(regexp.MustCompile(`uuid:\S+`).FindAllString(out, -1))))
}

// firstReply searches for a TV, and returns who answered.
func firstReply(t *testing.T, from *testnet.Host, link, to string) string {
	t.Helper()
	testnet.Need(t, testnet.Python)
	const search = `
import socket, sys
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
s.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, sys.argv[1].encode())
s.settimeout(20)
s.sendto(b"M-SEARCH * HTTP/1.1\nMAN: ssdp:discover\nST: ` + dialService + `", (sys.argv[2], 1900))
print(s.recvfrom(2000)[1][0], end="")`
	return from.Run(testnet.Python, "-c", search, link, to)
}

func startMinidlna(host *testnet.Host, link string) {
	host.T.Helper()
	testnet.Need(host.T, "minidlnad")
	config := fmt.Sprintf("network_interface=%s\nfriendly_name=%s\nmedia_dir=%[3]s\ndb_dir=%[3]s\nlog_dir=%[3]s\ninotify=no\n", link, host.Name, host.Dir)
	host.Start("minidlnad", "-S", "-f", host.File("minidlna.conf", config), "-P", host.Dir+"/minidlna.pid")
}

func TestRealUPnPDevicesAreFoundAcrossAShare(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "gmediarender")
	h.router.Plug("guest", "192.168.30.1/24")
	guest := h.Host("guest").Plug("guest", "192.168.30.50/24").Via("192.168.30.1")
	neighbour := h.Host("neighbour").Plug("iot", "192.168.20.50/24").Via("192.168.20.1")
	startMinidlna(h.printer, "iot")
	h.Host("speaker").Plug("iot", "192.168.20.10/24").Via("192.168.20.1").Start("gmediarender", "-I", "iot", "-f", "Speaker", "--gstout-audiosink=fakesink")
	dialTV("TV", "192.168.20.11").Run(h.Host("tv").Plug("iot", "192.168.20.11/24"), "iot")
	p := startProxy(h.router, shareOfSSDP("iot", "lan", "upnp")+shareOfSSDP("iot", "guest", "dial"))
	p.awaitPublished("lan", 3)

	const adverts = 6 + 6 + 3
	var there, here []string
	testnet.Eventually(t, "lan finds what iot finds", func() bool {
		there, here = gssdpFinds(neighbour, "iot"), gssdpFinds(h.laptop, "lan")
		t.Logf("iot: %q\nlan: %q", there, here)
		return len(there) == adverts && slices.Equal(here, there)
	})
	want := []string{"uuid:TV-0", "uuid:TV-0::upnp:rootdevice", "uuid:TV-0::" + dialService}
	if got := gssdpFinds(guest, "guest"); !slices.Equal(got, want) {
		t.Errorf("guest finds %q, want %q", got, want)
	}
}

func TestAnSSDPReplyComesFromTheDevice(t *testing.T) {
	h := newHome(t)
	h.laptop.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter; echo 1 >/proc/sys/net/ipv4/conf/lan/rp_filter")
	dialTV("TV", "192.168.20.9").Run(h.printer, "iot")
	neighbour := h.router.LogSSDP("lan", netip.MustParseAddrPort("0.0.0.0:1900")) // as miniupnpd binds
	p := startProxy(h.router, shareOfSSDP("iot", "lan", "dial"))
	p.awaitPublished("lan", 1)

	if err := h.laptop.SSDP("lan", anyPort).Send(ssdp.NewSearch("unicast"), netip.Addr{}, netip.MustParseAddrPort(gateway+":1900")); err != nil {
		t.Fatal(err)
	}
	testnet.Eventually(t, "the router's other program has its unicast", func() bool { return len(neighbour.Of(ssdp.Search)) == 1 })
	for _, to := range []string{"239.255.255.250", "255.255.255.255", "192.168.1.255"} {
		if sender := firstReply(t, h.laptop, "lan", to); sender != "192.168.20.9" {
			t.Errorf("a search to %s was answered by %s", to, sender)
		}
	}
	expectLacks(t, p.get("/api/v1/problems"), "SSDP")
}

func TestWithoutCapNetRawSSDPRepliesAreOurOwn(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "setpriv")
	dialTV("TV", "192.168.20.9").Run(h.printer, "iot")
	file := writeConfig(h.router, shareOfSSDP("iot", "lan", "dial"))
	p := awaitProxy(&proxy{host: h.router, Process: h.router.Start("setpriv", "--bounding-set=-net_raw,-net_admin", binary(t), "serve", "--config", file)})
	p.awaitPublished("lan", 1)
	if sender := firstReply(t, h.laptop, "lan", "239.255.255.250"); sender != gateway {
		t.Errorf("the reply came from %s", sender)
	}
	expectContains(t, p.Output(), "Chrome's DIAL", "sudo sdproxy-grant ssdp")
	expectContains(t, p.get("/api/v1/problems"), "Sonos", "sudo sdproxy-grant ssdp")
}

func TestMiniupnpcFindsNoGatewayAcrossAShare(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "upnpc")
	const standard = "urn:schemas-upnp-org:device:"
	types := []string{standard + "InternetGatewayDevice:1", standard + "WANDevice:1", standard + "WANConnectionDevice:1"}
	testnet.UPnPDevice{Name: "Gateway", At: "192.168.20.9:5000", Types: types, MaxAge: 1800}.Run(h.printer, "iot")
	neighbour := h.Host("neighbour").Plug("iot", "192.168.20.50/24").Via("192.168.20.1")
	notices := h.laptop.LogSSDP("lan", ssdp.Group)
	p := startProxy(h.router, shareOfSSDP("iot", "lan", "upnp"))
	dialTV("TV", "192.168.20.9").Run(h.printer, "iot") // the same host, at another port
	p.awaitPublished("lan", 1)

	there, _ := neighbour.Try("upnpc", "-m", "iot", "-s")
	expectContains(t, there, ":5000")
	here, _ := h.laptop.Try("upnpc", "-m", "lan", "-s")
	expectContains(t, here, ":8008") // so it has fallen back to upnp:rootdevice
	expectLacks(t, here+fmt.Sprint(notices.Of(ssdp.Alive)), ":5000")
}

func TestChromiumListsASharedTV(t *testing.T) {
	h := newHome(t)
	dialTV("Lounge", "192.168.20.9").Run(h.printer, "iot")
	startProxy(h.router, "[listen]\nstatus = \""+gateway+":8053\"\n"+shareOfSSDP("iot", "lan", "dial"))
	ctx, cancel := context.WithTimeout(openPageAt(t, h.laptop, gateway).ctx, 45*time.Second)
	defer cancel()
	updates := chromedp.Events(ctx, cast.SinksUpdated)
	if _, err := chromedp.Call(ctx, cast.Enable, cast.EnableParams{PresentationURL: "cast-dial:YouTube"}); err != nil {
		t.Fatal(err)
	}
	for update, err := range updates {
		if err != nil {
			t.Fatal(err)
		}
		if slices.ContainsFunc(update.Sinks, func(sink *cast.Sink) bool { return sink.Name == "Lounge" }) {
			return
		}
	}
	t.Error("Chromium did not list the TV")
}

func TestSSDPFollowsTheShareAndTheProcess(t *testing.T) {
	h := newHome(t)
	const adverts = 3
	dialTV("TV", "192.168.20.9").Run(h.printer, "iot")
	notices := h.laptop.LogSSDP("lan", ssdp.Group)
	await := func(alives, byebyes int) {
		t.Helper()
		testnet.Eventually(t, fmt.Sprint("it has come ", alives, " times and gone ", byebyes), func() bool {
			return len(notices.Of(ssdp.Alive)) == alives*adverts && len(notices.Of(ssdp.Byebye)) == byebyes*adverts
		})
	}
	all, dial := shareOfSSDP("iot", "lan", "all"), shareOfSSDP("iot", "lan", "dial")
	p := startProxy(h.router, all)
	expectLacks(t, h.router.Run("ss", "--all", "--numeric", "--udp"), ":1900", ":1901")
	p.reload(dial)
	await(1, 0)
	p.reload(dial + all)
	p.Stop(syscall.SIGUSR2)
	p = startProxy(h.router, dial)
	await(2, 0)
	p.reload(all)
	await(2, 1)
	expectLacks(t, h.router.Run("ss", "--all", "--numeric", "--udp"), ":1900", ":1901")
	p.reload(dial)
	await(3, 1)
	h.router.Batch("address add 192.168.2.1/24 dev lan")
	await(4, 1)
	p.Stop(syscall.SIGTERM)
	await(4, 2)
}

func TestASearchForADeadDeviceEndsInAByebye(t *testing.T) {
	h := newHome(t)
	tv := dialTV("TV", "192.168.20.9").Run(h.printer, "iot")
	notices := h.laptop.LogSSDP("lan", ssdp.Group)
	p := startProxy(h.router, shareOfSSDP("iot", "lan", "dial"))
	p.awaitPublished("lan", 1)
	tv.Unplug()
	testnet.Eventually(t, "a byebye", func() bool {
		if err := notices.Send([]byte("M-SEARCH * HTTP/1.1\nMAN: ssdp:discover\nST: "+dialService), netip.Addr{}, ssdp.Group); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Second)
		return len(notices.Of(ssdp.Byebye)) > 0
	})
}

func TestTwoProxiesThatShareSSDPBothWaysStayQuiet(t *testing.T) {
	h := newHome(t)
	second := h.Host("second").Plug("iot", "192.168.20.2/24").Plug("lan", "192.168.1.2/24")
	dialTV("TV", "192.168.20.9").Run(h.printer, "iot")
	dialTV("Console", "192.168.1.50").Run(h.laptop, "lan")
	logs := map[string]*testnet.SSDPLog{"Console": h.printer.LogSSDP("iot", ssdp.Group), "TV": h.laptop.LogSSDP("lan", ssdp.Group)}
	config := shareOfSSDP("iot", "lan", "upnp") + shareOfSSDP("lan", "iot", "upnp")
	proxies := []*proxy{startProxy(h.router, config), startProxy(second, config)}
	for _, p := range proxies {
		p.awaitPublished("lan", 1)
		p.awaitPublished("iot", 1)
	}
	firstReply(t, h.printer, "iot", "239.255.255.250")
	count := func() (messages int) {
		for _, log := range logs {
			messages += len(log.Of(ssdp.Search)) + len(log.Of(ssdp.Alive))
		}
		return messages
	}
	testnet.Eventually(t, "both networks are silent for 5 s", func() bool {
		before := count()
		time.Sleep(5 * time.Second)
		return count() == before
	})
	for visitor, log := range logs {
		for _, m := range log.Of(ssdp.Alive) {
			if !strings.Contains(m.Get("USN"), visitor) {
				t.Errorf("%s was repeated on its own network", m.Get("USN"))
			}
		}
	}
	for _, p := range proxies {
		if n := p.metric(`sdproxy_ssdp_client_searches_total{link="lan"}`); n != 0 {
			t.Errorf("%d of the proxies' searches were taken for a client's", n)
		}
	}
}

func TestALaptopsProgramsFindATVAtHome(t *testing.T) {
	tr := newTripSharing(t, "iot:wg0=dial")
	dialTV("TV", "192.168.20.9").Run(tr.atHome("tv", "192.168.20.9"), "iot")
	tr.join("--as", "home", "--services", "dial")
	tr.expectPrivateInterfaces("sdp-home")
	testnet.Eventually(t, "the TV is found", func() bool { return slices.Contains(gssdpFinds(tr.laptop, "sdp-home"), "uuid:TV-0") })
}
