//go:build linux

package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const bothWays = iotLink + "[[link]]\ninterface = \"lan\"\n" +
	"[[link.mirror]]\nfrom = \"iot.home.arpa\"\nservices = [\"printers\"]\n"

// changeAddresses returns once the proxy has seen the change, as it has then
// seen the link that appears after it.
func (p *proxy) changeAddresses(step int, script string) {
	p.host.T.Helper()
	p.host.Batch(script + fmt.Sprintf("\nlink add mark%[1]d type veth peer name far%[1]d", step))
	p.Expect(fmt.Sprintf("link mark%d is down", step))
}

const marks = "[[link]]\ninterface = \"mark*\"\n"

func TestAddressesComeAndGoBesideASubnet(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "tcpdump")
	h.router.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/all/promote_secondaries")
	device := h.device()
	capture := h.laptop.Start("tcpdump", "-Z", "root", "-lni", "lan", "--immediate-mode", "udp port 5353")
	capture.Expect("listening on")
	p := startProxy(h.router, bothWays+marks)
	browse := p.browse(h.laptop, "iot.home.arpa")
	browse.Expect(`\+ Office`)
	capture.Expect(`SRV printer\.local`)
	announced := len(capture.Output())

	for i, script := range []string{
		"address add 192.168.20.254/32 dev iot\naddress add 192.168.1.254/32 dev lan",
		"address del 192.168.20.254/32 dev iot\naddress del 192.168.1.254/32 dev lan",
		"address add fd00:9::1/128 dev iot\naddress add fd00:8::1/128 dev lan",
		"address del fd00:9::1/128 dev iot\naddress del fd00:8::1/128 dev lan",
		"address add 10.9.0.1/24 dev iot\naddress add 10.8.0.1/24 dev lan",
		"address del 10.9.0.1/24 dev iot\naddress del 10.8.0.1/24 dev lan",
		"link set iot mtu 1400\nlink set lan mtu 1400",
		"address add 192.168.20.2/24 dev iot\naddress add 192.168.1.2/24 dev lan",
		"address del 192.168.20.1/24 dev iot",
	} {
		p.changeAddresses(i, script)
	}
	// Only a query from the promoted address can find this one.
	device.Set(append(simnet.Printer("Office", "printer", "192.168.20.9"), simnet.Record("late.local. 120 A 192.168.20.10"))...)
	expectDig(t, h.laptop, "192.168.20.10", "late.iot.home.arpa")
	if strings.Contains(browse.Output(), "- Office") {
		t.Error("a live printer was removed")
	}
	if since := capture.Output()[announced:]; strings.Contains(since, "? Office.") {
		t.Errorf("the mirror probed again:\n%s", since)
	}
}

func TestALostSubnetTakesOnlyItsSilentDevices(t *testing.T) {
	h := newHome(t)
	h.router.Batch("address add 10.9.0.1/24 dev iot")
	h.device()
	gone := h.device(simnet.Printer("Annex", "annex", "10.9.0.9")...)
	p := startProxy(h.router, iotLink)
	browse := p.browse(h.laptop, "iot.home.arpa")
	testnet.Eventually(t, "both are listed", func() bool { return strings.Count(browse.Output(), ":631  1") >= 2 })
	gone.Unplug()
	h.router.Batch("address del 10.9.0.1/24 dev iot")
	browse.Expect("- Annex")
	if strings.Contains(browse.Output(), "- Office") {
		t.Error("a live printer was removed")
	}
}

// listenShared binds port 5353 as another responder would.
func listenShared(host *testnet.Host, network string, options []int) (conn net.PacketConn) {
	host.T.Helper()
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			for _, option := range options {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, option, 1) // a failure shows in bind
			}
		})
	}}
	var err error
	// A child that another test has forked holds a closed socket until its exec.
	testnet.Eventually(host.T, "port 5353 can be shared", func() bool {
		err = host.Inside(func() (err error) {
			conn, err = config.ListenPacket(context.Background(), network, ":5353")
			return err
		})
		return !errors.Is(err, unix.EADDRINUSE)
	})
	if err != nil {
		host.T.Fatalf("%v", err)
	}
	return conn
}

func TestALaterResponderGetsItsUnicast(t *testing.T) {
	h := newHome(t)
	h.device()
	startProxy(h.router, bothWays)
	addresses := map[string][]string{"udp4": {gateway}, "udp6": {"fd00:1::1"}, "udp": {gateway, "fd00:1::1"}}
	expectAnswers := func() {
		for _, address := range addresses["udp"] {
			testnet.Eventually(t, "the proxy answers on "+address, func() bool {
				return dig(h.laptop, "@"+address, "+timeout=1", "-p", "5353", "printer.local") == "192.168.20.9"
			})
		}
	}
	expectAnswers()
	const sent = 20
	reuseAddr, reusePort, both := []int{unix.SO_REUSEADDR}, []int{unix.SO_REUSEPORT}, []int{unix.SO_REUSEADDR, unix.SO_REUSEPORT}
	for _, test := range []struct {
		network string
		options []int
	}{
		{"udp4", reuseAddr}, {"udp4", reusePort}, {"udp4", both},
		{"udp6", reuseAddr}, {"udp6", reusePort}, {"udp6", both}, {"udp", reuseAddr},
	} {
		responder := listenShared(h.router, test.network, test.options)
		for _, address := range addresses[test.network] {
			for i := range sent { // from many ports, as the kernel may share by port
				if !reaches(h.laptop, address, responder, 20*time.Second) {
					t.Fatalf("%v: packet %d to %s did not arrive", test, i, address)
				}
			}
		}
		_ = responder.Close()
	}
	expectAnswers()

	// The kernel ranks this one behind the proxy, which has to give the port up.
	responder := listenShared(h.router, "udp", reusePort)
	for _, address := range addresses["udp"] {
		testnet.Eventually(t, "the proxy yields "+address, func() bool { return reaches(h.laptop, address, responder, time.Second/4) })
	}
	_ = responder.Close()
	expectAnswers()
}

func reaches(from *testnet.Host, address string, responder net.PacketConn, wait time.Duration) bool {
	conn, err := from.Dial(context.Background(), "udp", net.JoinHostPort(address, "5353"))
	if err != nil {
		from.T.Fatalf("%v", err)
	}
	defer conn.Close()
	text := conn.LocalAddr().String()
	_, _ = conn.Write([]byte(text))
	_ = responder.SetReadDeadline(time.Now().Add(wait))
	for buf := make([]byte, 9000); ; {
		n, _, err := responder.ReadFrom(buf)
		if err != nil || string(buf[:n]) == text {
			return err == nil
		}
	}
}

func TestOneFamilyCarriesOnWithoutTheOther(t *testing.T) {
	t.Parallel()
	for network, group := range map[string]string{"udp4": "224.0.0.251", "udp6": "ff02::fb"} {
		t.Run(network, func(t *testing.T) {
			h := newHome(t)
			h.printer.Batch("address add fd00:20::9/64 dev iot")
			h.printer.Avahi("", "Office")
			holder := listenShared(h.router, network, nil)
			p := startProxy(h.router, iotLink+marks)
			p.browse(h.laptop, "iot.home.arpa").Expect(`\+ Office`)
			p.changeAddresses(0, "")
			_ = holder.Close()
			p.Expect("link iot has all its address families again")
			if warnings := strings.Count(p.Output(), "join "+group+" on iot"); warnings != 1 {
				t.Errorf("%d warnings", warnings)
			}
		})
	}
}

func TestTheKernelsDropsAreCounted(t *testing.T) {
	h := newHome(t)
	p := startProxy(h.router, iotLink)
	series := map[string]string{"224.0.0.251:5353": `sdproxy_link_packets_dropped_total{link="iot"}`, "192.168.20.1:53": "sdproxy_udp_packets_dropped_total"}
	for address, name := range series {
		if before := p.metric(name); before != 0 {
			t.Errorf("%s begins at %d", name, before)
		}
		conn, err := h.printer.Dial(t.Context(), "udp", address)
		if err != nil {
			t.Fatal(err)
		}
		testnet.Eventually(t, name+" grows", func() bool {
			p.Signal(syscall.SIGSTOP)
			for range 10_000 {
				_, _ = conn.Write(make([]byte, 1400))
			}
			p.Signal(syscall.SIGCONT)
			return p.metric(name) > 0
		})
		_ = conn.Close()
	}
	p.bounce("iot")
	if p.metric(series["224.0.0.251:5353"]) == 0 {
		t.Error("the count went with the socket")
	}
}

// bounce takes a link down and up, which gives it new sockets.
func (p *proxy) bounce(link string) {
	p.host.Batch("link set " + link + " down")
	p.Expect("link " + link + " is down")
	p.host.Batch("link set " + link + " up")
	p.Expect("link " + link + " is up")
}
