//go:build linux

package e2e

import (
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const wakingShare = "[[share]]\nfrom = %q\nto = %q\nwake = true\n"

func magicPacket(mac string) string {
	bytes, _ := net.ParseMAC(mac)
	return strings.Repeat("\xff", 6) + strings.Repeat(string(bytes), 16)
}

func sendWake(t *testing.T, from *net.UDPConn, to, payload string) {
	t.Helper()
	addr, err := net.ResolveUDPAddr("udp4", to)
	if err == nil {
		_, err = from.WriteTo([]byte(payload), addr)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func expectWake(t *testing.T, card *net.UDPConn, want string) {
	t.Helper()
	buf := make([]byte, 1500)
	_ = card.SetReadDeadline(time.Now().Add(20 * time.Second))
	if n, err := card.Read(buf); err != nil || string(buf[:n]) != want {
		t.Fatalf("got %x, want %x; %v", buf[:n], want, err)
	}
}

func (p *proxy) wakePackets(link, result string) int {
	return p.metric(fmt.Sprintf("sdproxy_wake_packets_total{link=%q,result=%q}", link, result))
}

func TestWakeOnLANIsRelayedHoweverItIsAddressed(t *testing.T) {
	h := newSharedHome(t)
	h.tunnel("/32")
	const share = "[[share]]\nfrom = \"iot\"\nto = [\"lan\", \"wg0\"]\n"
	p := startProxy(h.router, share)
	inetd := h.router.ListenUDP(7) // which shows that the port is free
	_ = h.router.ListenUDP(9).Close()
	p.reload(share + "wake = true\n")
	expectContains(t, p.get("/api/v1/problems"), "Wake-on-LAN to UDP port 7 is not relayed", "address already in use", "stop the program")
	_ = inetd.Close()
	testnet.Eventually(t, "port 7 is bound", func() bool { return !strings.Contains(p.get("/api/v1/problems"), "Wake-on-LAN") })

	app, magic := h.laptop.ListenUDP(0), magicPacket("02:00:00:00:00:07")
	for _, port := range []int{7, 9} {
		card := h.printer.ListenUDP(port)
		for _, addr := range []string{"255.255.255.255", "192.168.1.255", gateway, "192.168.20.255"} {
			sendWake(t, app, fmt.Sprint(addr, ":", port), "before"+magic+"secret, and after")
			expectWake(t, card, magic+"secret")
		}
		sendWake(t, h.lab.ListenUDP(0), fmt.Sprint(labGateway, ":", port), magicPacket("02:00:00:00:00:08")) // from no target
		sendWake(t, h.lab.ListenUDP(0), fmt.Sprint(tunnelGateway, ":", port), magic)
		expectWake(t, card, magic)
	}
	if lan, tunnel := p.wakePackets("lan", "relayed"), p.wakePackets("wg0", "relayed"); lan != 8 || tunnel != 2 {
		t.Errorf("%d relayed from lan, and %d from the tunnel", lan, tunnel)
	}

	p.reload(share)
	h.router.ListenUDP(7)
	h.router.ListenUDP(9)
}

func TestTwoProxiesThatWakeBothWaysMakeNoLoop(t *testing.T) {
	h := newHome(t)
	config := fmt.Sprintf(wakingShare, "iot", "lan") + fmt.Sprintf(wakingShare, "lan", "iot")
	second := h.Host("second").Plug("iot", "192.168.20.2/24").Plug("lan", "192.168.1.2/24")
	proxies := []*proxy{startProxy(h.router, config), startProxy(second, config)}
	app, card := h.laptop.ListenUDP(0), h.printer.ListenUDP(9)
	for _, mac := range []string{"02:00:00:00:00:07", "02:00:00:00:00:08"} {
		sendWake(t, app, "255.255.255.255:9", magicPacket(mac))
		expectWake(t, card, magicPacket(mac))
		expectWake(t, card, magicPacket(mac))
	}
	for _, p := range proxies {
		if there, back := p.wakePackets("lan", "relayed"), p.wakePackets("iot", "relayed"); there != 2 || back != 0 {
			t.Errorf("%s relayed %d, and %d back", p.host.Name, there, back)
		}
	}
}

func TestAFilteredShareWakesItsSleeperAfterARestart(t *testing.T) {
	const mac = "02:00:00:00:00:09"
	h := newHome(t)
	h.printer.Run("ip", "link", "set", "iot", "address", mac)
	printer, config := h.device(), fmt.Sprintf(wakingShare, "iot", "lan")
	p := startProxy(h.router, config+`services = ["printers"]`)
	app := h.laptop.ListenUDP(0)
	testnet.Eventually(t, "the printer may be woken", func() bool {
		sendWake(t, app, gateway+":7", magicPacket(mac))
		return p.wakePackets("lan", "relayed") > 0
	})
	printer.Goodbye()
	printer.Unplug()
	p.Stop(syscall.SIGTERM)

	p = startProxy(h.router, config+`devices = ["Office"]`)
	card := h.printer.ListenUDP(9)
	sendWake(t, app, gateway+":9", magicPacket("02:00:00:00:00:08"))
	sendWake(t, app, gateway+":9", magicPacket(mac))
	expectWake(t, card, magicPacket(mac))

	p.reload(config + `deny_devices = ["Office"]`)
	sendWake(t, app, gateway+":9", magicPacket(mac))
	testnet.Eventually(t, "both are refused", func() bool { return p.wakePackets("lan", "refused") == 2 })
}
