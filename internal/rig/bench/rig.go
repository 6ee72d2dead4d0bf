//go:build linux

package main

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/mdns"
)

const (
	routerAddress = "10.0.0.1"
	clientAddress = "10.0.0.2"
	routerOnIoT   = "192.168.20.1"
	deviceAddress = "192.168.20.9"
	domain        = "iot.home.arpa."
	printers      = "_ipp._tcp." + domain
	office        = "Office." + printers
)

// A rig is a router with a cable to the devices and one to the clients.
type rig struct {
	*scope
	options
	network                  *testnet.Network
	router, devices, clients *testnet.Host
}

func newRig(s *scope, o options) *rig {
	n := testnet.New(s)
	r := &rig{s, o, n, n.Host("router"), n.Host("printer"), n.Host("clients")}
	// With IPv4 alone, Avahi has no AAAA and no NSEC to say so: the slow case.
	disableIPv6(r.router)
	disableIPv6(r.devices)
	r.router.Cable("iot", routerOnIoT+"/24", r.devices, deviceAddress+"/24")
	r.router.Cable("lan", routerAddress+"/24", r.clients, clientAddress+"/24")
	// Each session has an address of its own.
	r.clients.Batch("route add local 10.1.0.0/16 dev lo")
	r.router.Via(clientAddress)
	return r
}

// disableIPv6 affects the interfaces that h gets afterwards.
func disableIPv6(h *testnet.Host) {
	h.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6")
}

// A server is a process on the router whose costs are read.
type server struct {
	*testnet.Process
	*scope
}

// startProxy returns once the proxy answers for the first link.
func (r *rig) startProxy(links ...string) server {
	var p *testnet.Process
	if r.command != "" {
		p = r.router.Start("env", "LINKS="+strings.Join(links, " "), "sh", "-c", r.command)
	} else {
		args := []string{"STATE_DIRECTORY=" + r.router.Dir, r.binary, "serve"}
		for _, link := range links {
			args = append(args, "--link", link)
		}
		p = r.router.Start("env", args...)
	}
	testnet.Eventually(r, "the proxy answers", func() bool {
		return len(r.ask(routerAddress, links[0]+".home.arpa.", dns.TypeSOA).Answer) > 0
	})
	return server{p, r.scope}
}

// family returns a process and its descendants. NSD answers in a grandchild.
func family(pid int) []int {
	pids := []int{pid}
	children, _ := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", pid))
	for field := range strings.FieldsSeq(string(children)) {
		child, _ := strconv.Atoi(field)
		pids = append(pids, family(child)...)
	}
	return pids
}

// cpu returns the time that all of the server's processes have spent.
func (s server) cpu() (total time.Duration) {
	const schedulerClock = 2 // as clock_getcpuclockid(3) encodes it
	for _, pid := range family(s.Process.Process.Pid) {
		var spent unix.Timespec
		s.check(unix.ClockGettime(int32(^pid<<3|schedulerClock), &spent))
		total += time.Duration(spent.Nano())
	}
	return total
}

func (s server) cpuOver(window time.Duration) time.Duration {
	before := s.cpu()
	time.Sleep(window)
	return s.cpu() - before
}

// memory returns the resident size of the server's largest process, now and at
// its peak, in KiB.
func (s server) memory() (resident, peak float64) {
	for _, pid := range family(s.Process.Process.Pid) {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		s.check(err)
		resident, peak = max(resident, s.number(string(status), `VmRSS:\s+(\d+)`)), max(peak, s.number(string(status), `VmHWM:\s+(\d+)`))
	}
	return resident, peak
}

func (s *scope) number(text, pattern string) float64 {
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		s.Fatalf("%s is not in:\n%s", pattern, text)
	}
	n, err := strconv.ParseFloat(match[1], 64)
	s.check(err)
	return n
}

// ask queries from the clients' host. No answer reads as SERVFAIL.
func (r *rig) ask(address, name string, rrtype uint16) *dns.Msg {
	conn, err := r.clients.Dial(context.Background(), "udp", address+":53")
	r.check(err)
	defer conn.Close()
	client := dns.Client{Timeout: 8 * time.Second}
	response, _, err := client.ExchangeWithConn(new(dns.Msg).SetQuestion(name, rrtype), &dns.Conn{Conn: conn})
	if err != nil {
		return &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: dns.RcodeServerFailure}}
	}
	return response
}

func (r *rig) printer() *simnet.Device {
	return simnet.NewDevice(r.devices.Multicast("iot"), simnet.Quirks{}, simnet.Printer("Office", "printer", deviceAddress)...)
}

// A tally counts the mDNS packets that come from one address.
type tally struct {
	packets, bytes atomic.Int64
}

func count(socket mdns.Socket, from string) *tally {
	t, source := new(tally), netip.MustParseAddr(from)
	go func() {
		for buf := make([]byte, 9000); ; {
			packet, err := socket.Receive(buf)
			if err != nil {
				return
			}
			if packet.From.Addr() == source {
				t.packets.Add(1)
				t.bytes.Add(int64(len(packet.Data)))
			}
		}
	}()
	return t
}

func median[T time.Duration | float64](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}

func ms(d time.Duration) float64 { return d.Seconds() * 1000 }
