//go:build linux

package e2e

import (
	"crypto/tls"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

// goodbyeDelay is more than the second for which a client keeps a record after
// its goodbye (RFC 6762 §10.1).
const goodbyeDelay = 2 * time.Second

// serveShares starts a proxy that has no configuration file.
func serveShares(host *testnet.Host, shares ...string) *proxy {
	host.T.Helper()
	args := []string{"STATE_DIRECTORY=" + host.Dir, binary(host.T), "serve"}
	for _, share := range shares {
		args = append(args, "--share", share)
	}
	return awaitProxy(&proxy{host: host, Process: host.Start("env", args...)})
}

// stopCleanly sends a signal that must end the proxy with status 0.
func (p *proxy) stopCleanly(signal syscall.Signal) {
	p.host.T.Helper()
	if code := p.Stop(signal); code != 0 {
		p.host.T.Fatalf("on %v, the exit code is %d", signal, code)
	}
}

// An openBrowser is a program that prints each change to its list of services.
type openBrowser struct {
	*testnet.Process
	name string
	// change matches the mark of an addition, if it is one, and the instance.
	change *regexp.Regexp
}

// read returns the instances that are listed now, and all that were ever removed.
func (b openBrowser) read() (listed, removed []string) {
	isListed := map[string]bool{}
	for _, match := range b.change.FindAllStringSubmatch(b.Output(), -1) {
		isListed[match[2]] = match[1] != ""
		if match[1] == "" {
			removed = append(removed, match[2])
		}
	}
	for instance, is := range isListed {
		if is {
			listed = append(listed, instance)
		}
	}
	slices.Sort(listed)
	slices.Sort(removed)
	return listed, slices.Compact(removed)
}

func (b openBrowser) await(t *testing.T, want ...string) {
	t.Helper()
	testnet.Eventually(t, fmt.Sprintf("%s lists %.60s", b.name, fmt.Sprint(want)), func() bool {
		listed, _ := b.read()
		return slices.Equal(listed, want)
	})
}

func (b openBrowser) expectRemoved(t *testing.T, want ...string) {
	t.Helper()
	if _, removed := b.read(); !slices.Equal(removed, want) {
		t.Errorf("%s lost %d services, %.60s, and should have lost %v", b.name, len(removed), fmt.Sprint(removed), want)
	}
}

func (h *home) openZeroconf() openBrowser {
	h.Helper()
	phone := h.Host("phone").Plug("lan", "192.168.1.51/24").Via(gateway)
	return openBrowser{name: "python-zeroconf", change: regexp.MustCompile(`(?m)^(?:(Added)|Removed) (\w+)\.`), Process: phone.Zeroconf(`
def changed(zeroconf, service_type, name, state_change):
    print(state_change.name, name)
ServiceBrowser(Zeroconf(), ["_ipp._tcp.local.", "_smb._tcp.local."], handlers=[changed])
signal.pause()`)}
}

// A browsingHome has cups-browsed and python-zeroconf open on lan. iot has the
// printers Attic and Office, and a NAS that is found only by asking for its type.
type browsingHome struct {
	*home
	proxy             *proxy
	attic             *testnet.Host
	cups              *testnet.CUPS
	browsed, zeroconf openBrowser
}

func newBrowsingHome(t *testing.T) *browsingHome {
	t.Helper()
	h := &browsingHome{home: newHome(t)}
	h.attic = h.Host("attic").Plug("iot", "192.168.20.10/24").Via("192.168.20.1")
	for name, host := range map[string]*testnet.Host{"Attic": h.attic, "Office": h.printer} {
		host.Bus()
		host.Avahi("use-ipv6=no")
		host.IPPPrinter(name, "image/pwg-raster")
	}
	nas := slices.DeleteFunc(simnet.Service("NAS", "_smb._tcp", "nas", "192.168.20.8"), func(r wire.Record) bool {
		return r.Name == wire.MustName("_services._dns-sd._udp.local")
	})
	simnet.NewDevice(h.Host("nas").Plug("iot", "192.168.20.8/24").Multicast("iot"), simnet.Quirks{}, nas...)
	h.proxy = serveShares(h.router, "iot:lan")

	h.laptop.File("resolv.conf", "") // it knows only multicast
	// cups-browsed 1.28 never forgets a service that it found over IPv6 with an IPv4 address.
	h.laptop.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/lan/disable_ipv6")
	h.laptop.Desktop()
	h.cups = h.laptop.CUPS("")
	h.browsed = openBrowser{h.cups.Browse(), "cups-browsed", regexp.MustCompile(`Avahi Browser: (?:(NEW)|REMOVE): service '(\w+)' of type '_ipp\._tcp'`)}
	h.zeroconf = h.openZeroconf()
	h.awaitPrinters("Attic", "Office")
	h.zeroconf.await(t, "Attic", "NAS", "Office")

	// A browser that has been open for long asks once an hour. Bit 80 is QR.
	h.router.Firewall(`iifname "lan" udp dport 5353 @th,80,1 0 drop`)
	return h
}

// awaitPrinters waits until cups-browsed lists these, and only they have queues.
func (h *browsingHome) awaitPrinters(want ...string) {
	h.Helper()
	h.browsed.await(h.T, want...)
	for _, name := range []string{"Attic", "Office"} {
		testnet.Eventually(h.T, fmt.Sprint("the queues are ", want), func() bool { return h.cups.Accepts(name) == slices.Contains(want, name) })
	}
}

func TestAHandoverLosesOnlyWhatHasGone(t *testing.T) {
	h := newBrowsingHome(t)
	h.proxy.stopCleanly(syscall.SIGUSR2)
	h.attic.Batch("link del iot")
	began := time.Now()
	h.proxy = serveShares(h.router, "iot:lan")

	h.zeroconf.await(t, "NAS", "Office")
	t.Logf("the goodbye came after %v", time.Since(began))
	h.awaitPrinters("Office")
	time.Sleep(goodbyeDelay)
	h.zeroconf.expectRemoved(t, "Attic")
	h.browsed.expectRemoved(t, "Attic")

	// What was taken over is this process's to withdraw.
	h.proxy.stopCleanly(syscall.SIGTERM)
	h.zeroconf.await(t)
	h.awaitPrinters()
}

func TestAHandoverWithdrawsWhatIsNoLongerShared(t *testing.T) {
	h := newBrowsingHome(t)
	h.router.Plug("guest", guestGateway+"/24")
	h.proxy.stopCleanly(syscall.SIGUSR2)
	began := time.Now()
	h.proxy = serveShares(h.router, "iot:lan=printers")

	h.zeroconf.await(t, "Attic", "Office")
	t.Logf("the goodbye for one type came after %v", time.Since(began))
	time.Sleep(goodbyeDelay)
	h.zeroconf.expectRemoved(t, "NAS")
	h.browsed.expectRemoved(t)

	h.proxy.stopCleanly(syscall.SIGUSR2)
	began = time.Now()
	serveShares(h.router, "iot:guest")
	h.zeroconf.await(t)
	t.Logf("the goodbyes for the whole share came after %v", time.Since(began))
	h.awaitPrinters()
}

func TestListsReturnUnaskedAfterAStop(t *testing.T) {
	h := newBrowsingHome(t)
	h.proxy.stopCleanly(syscall.SIGTERM)
	h.zeroconf.await(t)
	h.awaitPrinters()

	began := time.Now()
	serveShares(h.router, "iot:lan")
	h.zeroconf.await(t, "Attic", "NAS", "Office")
	t.Logf("the list was back after %v", time.Since(began))
	h.awaitPrinters("Attic", "Office")
}

// A crash says no goodbye, so the lists are wrong only in what changes meanwhile.
func TestListsAreMendedUnaskedAfterACrash(t *testing.T) {
	h := newBrowsingHome(t)
	for _, instance := range []string{"Attic", "NAS", "Office"} {
		testnet.Eventually(t, instance+" is saved", func() bool {
			_, err := h.router.Try("grep", "-rq", instance, "/run/sdproxy")
			return err == nil
		})
	}
	h.proxy.Stop(syscall.SIGKILL)
	h.attic.Batch("link del iot")
	backup := simnet.Service("Backup", "_smb._tcp", "backup", "192.168.20.7")
	simnet.NewDevice(h.Host("backup").Plug("iot", "192.168.20.7/24").Multicast("iot"), simnet.Quirks{}, backup...)

	began := time.Now()
	serveShares(h.router, "iot:lan")
	h.zeroconf.await(t, "Backup", "NAS", "Office")
	t.Logf("the list was right after %v", time.Since(began))
	h.awaitPrinters("Office")
	h.zeroconf.expectRemoved(t, "Attic")
	h.browsed.expectRemoved(t, "Attic")
}

// printers gives iot n printers, with TXT records as long as real ones, and
// returns their sorted names.
func (h *home) printers(n int) (names []string) {
	txt := strings.Repeat(fmt.Sprintf(` "note=%0195d"`, 0), 3)
	var records []wire.Record
	for i := range n {
		name := fmt.Sprintf("Printer%03d", i)
		printer := simnet.Printer(name, name, "192.168.20.9")
		printer[2] = simnet.Record(name + "._ipp._tcp.local. 4500 TXT" + txt)
		names, records = append(names, name), append(records, printer...)
	}
	h.device(records...)
	return names
}

func TestOnlyTheLastOfAPairEmptiesAList(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "avahi-browse")
	printers := h.printers(300)
	spare := h.Host("spare").Plug("iot", "192.168.20.2/24").Plug("lan", "192.168.1.2/24")
	first, second := serveShares(h.router, "iot:lan"), serveShares(spare, "iot:lan")
	first.awaitCopies(len(printers))
	second.awaitCopies(len(printers))

	// On a busy machine they drop packets, so they start last, and soon ask again.
	h.laptop.Bus()
	h.laptop.Avahi("use-ipv6=no")
	browsers := []openBrowser{
		h.openZeroconf(),
		{h.laptop.Start("avahi-browse", "--parsable", "_ipp._tcp"), "Avahi", regexp.MustCompile(`(?m)^(?:(\+)|-);lan;IPv4;(\w+);`)},
	}
	for _, b := range browsers {
		b.await(t, printers...)
	}

	first.stopCleanly(syscall.SIGTERM)
	time.Sleep(goodbyeDelay)
	for _, b := range browsers {
		b.expectRemoved(t)
	}

	second.stopCleanly(syscall.SIGTERM)
	for _, b := range browsers {
		b.await(t)
	}
}

func TestAStopSaysEveryGoodbyeOnManyLinks(t *testing.T) {
	const links, copies = 10, 200
	h := newHome(t)
	h.printers(copies)
	shares := []string{"iot:lan"}
	listeners := []*testnet.Listener{h.laptop.Listen("lan")}
	for i := 1; i < links; i++ {
		link := fmt.Sprint("vlan", i)
		h.router.Plug(link, fmt.Sprintf("10.0.%d.1/24", i))
		shares = append(shares, "iot:"+link)
		listeners = append(listeners, h.laptop.Plug(link, fmt.Sprintf("10.0.%d.50/24", i)).Listen(link))
	}
	awaitListed := func(n int) {
		t.Helper()
		for i, l := range listeners {
			testnet.Eventually(t, fmt.Sprintf("%s lists %d", shares[i], n), func() bool { return l.Listed() == n })
		}
	}
	p := serveShares(h.router, shares...)
	awaitListed(copies)
	dismissed := awaitRetryDelay(t, h.laptop)

	began := time.Now()
	p.stopCleanly(syscall.SIGTERM)
	took := time.Since(began)
	t.Logf("it was out after %v", took)
	if took > 10*time.Second {
		t.Error("procd and systemd would have killed it")
	}
	awaitListed(0)
	at, ok := <-dismissed
	if !ok {
		t.Fatal("the Push session ended without a Retry Delay")
	}
	t.Logf("the Retry Delay came after %v", at.Sub(began))
}

// awaitRetryDelay opens a Push session. The channel gives the time of its Retry
// Delay, or is closed if the session ends without one.
func awaitRetryDelay(t *testing.T, from *testnet.Host) <-chan time.Time {
	t.Helper()
	conn := tls.Client(connect(t, from, gateway+":853"), &tls.Config{InsecureSkipVerify: true})
	question := make([]byte, 255)
	n, _ := dns.PackDomainName(list+".", question, 0, nil, false)
	subscribe := dso.TLV{Type: dso.TypeSubscribe, Data: append(question[:n], 0, byte(dns.TypePTR), 0, dns.ClassINET)}
	_, _ = conn.Write(dso.AppendFrame(nil, dso.Message{ID: 1, TLVs: []dso.TLV{subscribe}}.Bytes()))
	if _, err := dso.ReadFrame(conn); err != nil {
		t.Fatalf("SUBSCRIBE has no response: %v", err)
	}
	dismissed := make(chan time.Time, 1)
	go func() {
		defer close(dismissed)
		defer func() { _ = conn.Close() }()
		for {
			frame, err := dso.ReadFrame(conn)
			if err != nil {
				return
			}
			msg, _ := dso.Parse(frame)
			if len(msg.TLVs) > 0 && msg.TLVs[0].Type == dso.TypeRetryDelay {
				dismissed <- time.Now()
				return
			}
		}
	}()
	return dismissed
}
