//go:build linux

package e2e

import (
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const trunkShare = "[[share]]\nfrom = \"iot\"\nto = \"lan\"\n"

// besideTheRouter adds a machine with these addresses on iot and lan, whose
// default route is on a third network.
func (h *home) besideTheRouter(iot, lan, rpFilter string) *testnet.Host {
	h.Helper()
	pi := h.Host("pi").Plug("iot", iot).Plug("lan", lan).Plug("admin", "192.168.9.2/24").Via("192.168.9.1")
	setRPFilter(pi, rpFilter)
	return pi
}

func setRPFilter(host *testnet.Host, mode string) {
	host.Run("sh", "-c", "for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo "+mode+" >$f; done")
}

func TestAProxyWithNoSubnetOnEitherVLAN(t *testing.T) {
	t.Parallel()
	for name, setup := range map[string]struct{ iot, lan, rpFilter, device string }{
		"link-local": {"169.254.20.2/16", "169.254.1.2/16", "0", "02:00:00:00:00:09"},
		"lone":       {"192.168.20.2/32", "192.168.1.2/32", "2", "02:00:00:00:00:09"},
		"mixed":      {"169.254.20.2/16", "192.168.1.2/32", "2", "192.168.20.9"},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			pi := h.besideTheRouter(setup.iot, setup.lan, setup.rpFilter)
			h.printer.Batch("link set iot address 02:00:00:00:00:09\n")
			h.printer.Run("ip", "-6", "address", "flush", "dev", "iot")
			h.printer.Avahi("use-ipv6=no", "Office")
			h.laptop.Desktop()
			startProxy(pi, trunkShare+`devices = ["`+setup.device+`"]`)

			browsePrinters(h.laptop).Expect(`=;lan;IPv4;Office;_ipp._tcp;local;printer.local;192.168.20.9;631;`)
			phone := h.Host("phone").Plug("lan", "192.168.1.51/24").Via(gateway)
			phone.Zeroconf(followPrinters).Expect(`Added Office\S+ \['192.168.20.9'\]`)
			if !answersOneShot(t, phone, "192.168.1.51", "224.0.0.251", 10*time.Second) {
				t.Error("a one-shot query to the group has no answer")
			}
			if own, _, _ := strings.Cut(setup.lan, "/"); answersOneShot(t, phone, "192.168.1.51", own, time.Second/2) {
				t.Error("a unicast query from outside the proxy's subnets has an answer")
			}
		})
	}
}

// answersOneShot asks for printer.local from one of the host's addresses.
func answersOneShot(t *testing.T, host *testnet.Host, from, to string, patience time.Duration) bool {
	t.Helper()
	conn := listenUDP(t, host, from)
	query, err := new(dns.Msg).SetQuestion("printer.local.", dns.TypeA).Pack()
	if err == nil {
		_, err = conn.WriteToUDPAddrPort(query, netip.MustParseAddrPort(to+":5353"))
	}
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	return receives(conn, patience)
}

// listenUDP always takes the same port, so that two hosts can have one address and port.
func listenUDP(t *testing.T, host *testnet.Host, address string) (conn *net.UDPConn) {
	t.Helper()
	err := host.Inside(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.ParseIP(address), Port: 4000})
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func receives(conn *net.UDPConn, patience time.Duration) bool {
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	_, err := conn.Read(make([]byte, dns.MinMsgSize))
	return err == nil
}

func TestAOneShotReplyNeverPassesARouter(t *testing.T) {
	h := newHome(t)
	const farAddress = "192.168.40.7"
	h.router.Plug("far", "192.168.40.1/24")
	far := listenUDP(t, h.Host("far").Plug("far", farAddress+"/24").Via("192.168.40.1"), farAddress)
	pi := h.Host("pi").Plug("iot", "192.168.20.2/24").Plug("lan", "192.168.1.2/24").Via(gateway)
	h.device()
	startProxy(pi, trunkShare)
	h.laptop.Batch("address add " + farAddress + "/32 dev lan\n")
	testnet.Eventually(t, "the proxy answers", func() bool { return answersOneShot(t, h.laptop, "192.168.1.50", "224.0.0.251", time.Second) })

	if !answersOneShot(t, h.laptop, farAddress, "224.0.0.251", 5*time.Second) {
		t.Error("the asker on the link has no answer")
	}
	if receives(far, time.Second/2) {
		t.Error("the answer went to the host that has the asker's address behind the router")
	}
}

func TestDoctorNamesAStrictReversePathFilter(t *testing.T) {
	h := newHome(t)
	pi := h.besideTheRouter("169.254.20.2/16", "192.168.1.2/24", "1")
	h.device()
	startProxy(pi, trunkShare)
	diagnose(t, pi).broken("192.168.20.9", "net/ipv4/conf/iot/rp_filter=2")
	pi.Run("sysctl", "net/ipv4/conf/iot/rp_filter=2")
	browser := h.laptop.Zeroconf(followPrinters)
	browser.Expect("Added Office")
}

// The VLANs are veth interfaces here, as not every kernel has 802.1Q.
func TestTheTrunkPageWorksAsWritten(t *testing.T) {
	h := newHome(t)
	const networkd = "/lib/systemd/systemd-networkd"
	testnet.Need(t, "nft", "sysctl", networkd)
	h.router.Plug("guest", guestGateway+"/24")
	guest := h.Host("guest").Plug("guest", "192.168.30.5/24").Via(guestGateway)
	pi := h.Host("pi").Plug("lan").Plug("iot").Plug("guest")
	pi.Batch("link set lan down\nlink set lan name eth0 up\n")
	setRPFilter(pi, "1")
	pi.Run("sh", "-ec", "mount -t tmpfs -o mode=755 tmpfs /etc/systemd/network\n"+documented(t, "trunk.md", "networkd"))
	expectContains(t, pi.Run("cat", "/etc/systemd/network/20-iot.netdev"), "Name=iot\n", "Id=20\n")
	// A read-only /sys tells networkd not to wait for udev.
	manager := pi.Start("sh", "-ec", `mount -t sysfs -o ro sysfs /sys
		rm /etc/systemd/network/*.netdev
		install -d -o systemd-network -g systemd-network /run/systemd/netif /run/systemd/netif/links /run/systemd/netif/leases /run/systemd/netif/lldp
		SYSTEMD_LOG_TARGET=console exec `+networkd)
	testnet.Eventually(t, "networkd gives the addresses", func() bool {
		addresses := pi.Run("ip", "address")
		return strings.Contains(addresses, "169.254.20.2/16") && strings.Contains(addresses, "169.254.30.2/16")
	})
	expectLacks(t, manager.Output(), "Unknown")
	pi.Batch("address add 192.168.1.2/24 dev eth0\nroute add default via " + gateway + "\n") // in place of DHCP
	pi.Run("sysctl", "-p", pi.File("trunk.conf", documented(t, "trunk.md", "sysctl")))
	pi.Run("nft", "-f", pi.File("nftables.conf", documented(t, "trunk.md", "nftables")))
	h.printer.Avahi("", "Office")
	startProxy(pi, documented(t, "trunk.md", "shares"))

	for _, client := range []*testnet.Host{h.laptop, guest} {
		client.Zeroconf(followPrinters).Expect(`Added Office\S+ \['192.168.20.9'`)
	}
	if !answersOneShot(t, guest, "192.168.30.5", "224.0.0.251", 10*time.Second) {
		t.Error("a guest's one-shot query has no answer")
	}
	expectContains(t, pi.Run(binary(t), "devices"), "Office")
	report := diagnose(t, pi).healthy("iot has Office", "offers Office (_ipp._tcp) on eth0 and guest")
	expectLacks(t, report, "ip_forward") // the page has switched it off

	openPort(t, pi, "22")
	h.printer.Batch("route add 192.168.1.2 dev iot\n")
	if !canConnect(h.laptop, "192.168.1.2:22", 10*time.Second) || canConnect(h.printer, "192.168.1.2:22", time.Second/2) {
		t.Error("ssh should be open to lan, and not to iot")
	}
}
