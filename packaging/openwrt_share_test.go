//go:build linux

package packaging

import (
	"context"
	"net"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// pageBlock returns the commands that follow a comment in docs/openwrt.md.
func pageBlock(t *testing.T, name string) string {
	t.Helper()
	return docBlock(t, "openwrt.md", name)
}

func expectMirrored(t *testing.T, client *testnet.Host, router string) {
	t.Helper()
	testnet.Eventually(t, "the mirror has the printer", func() bool {
		out, _ := client.Try("dig", "+short", "+time=1", "+tries=1", "-p", "5353", "@"+router, "_ipp._tcp.local", "PTR")
		return strings.HasPrefix(out, "Office._ipp._tcp.local")
	})
}

// resolves asks dnsmasq.
func resolves(client *testnet.Host, router, name string) bool {
	out, _ := client.Try("dig", "+short", "+tries=1", "@"+router, name, "A")
	return strings.HasPrefix(out, "192.168.")
}

func listenOn(t *testing.T, host *testnet.Host, address string) {
	t.Helper()
	var listener net.Listener
	err := host.Inside(func() (err error) {
		listener, err = net.Listen("tcp4", address)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
}

func connects(client *testnet.Host, address string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	conn, err := client.Dial(ctx, "tcp", address)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func TestOpenWrtRecipe(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	o.printer.Via("192.168.20.1")
	listenOn(t, o.printer, ":631")
	listenOn(t, o.printer, ":80")

	// The package's configuration is new to reload_config.
	o.sh("mv /etc/config/sdproxy /tmp; reload_config; mv /tmp/sdproxy /etc/config; touch /tmp/sdproxy.apk")
	for _, step := range []string{"apk", "share"} {
		if out := o.sh(pageBlock(t, step)); out != "" {
			t.Errorf("the step %q says:\n%s", step, out)
		}
		o.supervise()
	}
	expectPrinting := func() {
		t.Helper()
		o.enforceFirewall()
		expectMirrored(t, o.laptop, "192.168.1.1")
		testnet.Eventually(t, "a job reaches the printer", func() bool { return connects(o.laptop, "192.168.20.9:631") })
		if connects(o.laptop, "192.168.20.9:80") {
			t.Error("more than printing is let through")
		}
	}
	o.expectOpen("lan tcp/853 udp/5353", "things tcp/853 udp/5353")
	o.startDnsmasq()
	expectPrinting()
	o.sh(pageBlock(t, "doctor"))

	o.sh(strings.Replace(pageBlock(t, "share"), "open=ports", "open=none\nset sdproxy.printers.allow_printing=1", 1))
	o.supervise()
	o.expectOpen("lan tcp/853 udp/5353", "lan>things tcp/515 tcp/631 tcp/9100", "things tcp/853 udp/5353")
	expectPrinting()

	o.setUp("iot", false, "address flush dev br-iot")
	o.expectOpen("lan tcp/853 udp/5353", "things tcp/853 udp/5353")
	o.setUp("iot", true, "address add 192.168.20.1/24 dev br-iot")
	o.shareTV()
}

func TestOpenWrtSharesHideTheRest(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	guest := o.network.Host("guest")
	o.router.Cable("br-guest", "192.168.30.1/24", guest, "192.168.30.50/24")
	simnet.NewDevice(o.laptop.Multicast("br-lan"), simnet.Quirks{}, simnet.Printer("Study", "study", "192.168.1.50")...)
	installed := o.file("etc/config/sdproxy")
	const toGuests = "config share\noption from 'iot'\nlist to 'guest'\nlist services 'printers'\n"
	apply := func(config string) {
		o.write("etc/config/sdproxy", config)
		o.init("reload")
		o.supervise()
	}
	browse := func(client *testnet.Host, router, domain string) *testnet.Process {
		return client.Start(filepath.Join(o.root, "usr/sbin/sdproxy"), "browse", domain, "--server", router, "--insecure")
	}

	// The installed link stays visible to its clients, and to no one else.
	apply(installed + toGuests)
	o.startDnsmasq()
	o.expectOpen("guest tcp/853 udp/5353", "lan tcp/853 udp/5353", "things tcp/853 udp/5353")
	hidden := []*testnet.Process{browse(guest, "192.168.30.1", "lan.home.arpa"), browse(o.laptop, "192.168.1.1", "iot.home.arpa")}
	browse(o.laptop, "192.168.1.1", "lan.home.arpa").Expect(`\+ Study`)
	browse(guest, "192.168.30.1", "iot.home.arpa").Expect(`\+ Office`)
	expectMirrored(t, guest, "192.168.30.1")
	if resolves(guest, "192.168.30.1", "study.lan.home.arpa") || resolves(o.laptop, "192.168.1.1", "printer.iot.home.arpa") {
		t.Error("dnsmasq shows what is not shared")
	}
	for _, p := range hidden {
		if strings.Contains(p.Output(), "+ ") {
			t.Errorf("DNS Push shows what is not shared:\n%s", p.Output())
		}
	}

	// A mirror of the same source goes on working.
	apply("config link\noption network 'iot'\nconfig mirror\noption from 'iot'\noption to 'lan'\nlist services 'printers'\n" + toGuests)
	expectMirrored(t, o.laptop, "192.168.1.1")
}

func TestOpenWrtSharesToATunnel(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	phone := o.network.Host("phone")
	o.router.Cable("wg0", "100.64.0.1/24", phone, "100.64.0.2/24")
	o.router.Batch("link set wg0 multicast off")
	installed := o.file("etc/config/sdproxy")
	o.write("etc/config/sdproxy", "config share\noption from 'iot'\noption to 'wg0'\n")
	expectContains(t, o.sh("/etc/init.d/sdproxy start"), "'wg0' has no multicast", "client_subnet")

	o.write("etc/config/sdproxy", installed)
	if out := o.sh(docBlock(t, "reference/openwrt.md", "vpn")); out != "" {
		t.Errorf("the recipe says:\n%s", out)
	}
	o.supervise()
	o.startDnsmasq()
	testnet.Eventually(t, "the tunnel's client finds the printer", func() bool { return resolves(phone, "100.64.0.1", "printer.iot.home.arpa") })
	if resolves(o.laptop, "192.168.1.1", "printer.iot.home.arpa") {
		t.Error("dnsmasq passes the tunnel's answer on to another network")
	}
}

func TestOpenWrtSharesToATunnelWithoutASubnet(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	phone := o.network.Host("phone")
	o.router.Cable("tailscale0", "100.64.0.1/32", phone, "100.64.0.2/24")
	o.router.Batch("link set tailscale0 multicast off\nroute add 100.64.0.0/10 dev tailscale0")
	o.write("etc/config/firewall", o.file("etc/config/firewall")+"config zone\noption name 'tailnet'\nlist device 'tailscale0'\n")
	const share = "config sdproxy 'main'\noption client_subnet '1'\nconfig share\noption from 'iot'\noption to 'tailscale0'\n"
	expectLeftToDnsmasq := func(option, want string) {
		t.Helper()
		o.write("etc/config/sdproxy", share+option)
		expectContains(t, o.sh("/etc/init.d/sdproxy reload"), want)
		expectContains(t, o.file(tomlFile), `dns = ["127.0.0.1:8766", ]`)
	}
	expectLeftToDnsmasq("", "'tailscale0' has no multicast and no subnet")
	expectLeftToDnsmasq("option dns_address '100.64.0.1'", "add 'tailscale0' to notinterface")
	expectLeftToDnsmasq("option dns_address '0.0.0.0'", "is not applied")
	expectLeftToDnsmasq("option dns_address '100.64.0.1'\nlist to 'lan'", "is not applied")
	o.supervise()

	o.write("etc/config/sdproxy", "config sdproxy 'main'\n")
	o.write("etc/config/dhcp", o.file("etc/config/dhcp")+"list notinterface 'tailscale0'\n")
	if out := o.sh(docBlock(t, "reference/openwrt.md", "tailscale")); out != "" {
		t.Errorf("the recipe says:\n%s", out)
	}
	o.supervise()
	o.expectOpen("tailnet tcp/53 tcp/853 udp/53 udp/5353", "things tcp/853 udp/5353")
	o.router.Dnsmasq("bind-dynamic\nexcept-interface=tailscale0\nconf-dir=" + filepath.Join(o.root, filepath.Dir(dropinFile)))
	testnet.Eventually(t, "the tunnel's client finds the printer", func() bool { return resolves(phone, "100.64.0.1", "printer.iot.home.arpa") })
	if resolves(o.laptop, "100.64.0.1", "printer.iot.home.arpa") {
		t.Error("another network gets the share by asking the tunnel's address")
	}

	expectLeftToDnsmasq("option dns_address '192.168.1.1'", "br-lan has that address")
	o.write("etc/config/dhcp", o.file("etc/config/dhcp")+"option nonwildcard '0'\n")
	expectLeftToDnsmasq("option dns_address '100.64.0.1'", "nonwildcard")
}

func TestOpenWrtWarnsOfStaleAnswers(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	o.write("etc/dnsmasq.conf", "use-stale-cache=3600\n")
	expectContains(t, o.sh("/etc/init.d/sdproxy start"), "dnsmasq has use-stale-cache")
}

func TestOpenWrtShareOptions(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	// The installed file's own example, and a device that has no network.
	example := regexp.MustCompile(`(?s)#config share.*?\n\n`).FindString(o.file("etc/config/sdproxy"))
	good := regexp.MustCompile(`(?m)^#`).ReplaceAllString(example, "") + "config share\noption from 'iot'\noption to 'tailscale0'\n"
	o.write("etc/config/sdproxy", good)
	expectContains(t, o.sh("/etc/init.d/sdproxy start"), "'tailscale0': it is neither a network nor a zone's device")
	applied := o.file(tomlFile)
	expectContains(t, applied, `from = "iot.home.arpa"
to = ["br-lan", "br-guest", ]
devices = ["Lobby Printer", "192.168.20.0/28", ]
deny_devices = ["02:00:00:00:00:07", ]
services = ["printers", ]
deny_services = ["_printer._tcp", ]
instances = ["Lobby*", ]
deny_instances = ["*Payroll*", ]
hosts = ["nas", ]
suffix = "iot"
open = "ports"
address = "device"`, `to = ["tailscale0", ]`)

	rules := len(o.rules)
	for options, want := range map[string]string{
		"option from 'iot'\noption to 'wg0'\noption deny_devices '10.0.0.7 10.0.0.8'": "is a list",
		"option from 'iot'\noption to 'wg0'\noption suffix 'a.b'":                     "cannot end a name",
		"option to 'wg0'":                    "a share is from ''",
		"option from 'iot'":                  "a share is to ''",
		"option from 'iot'\noption to '*'":   "a share is to '*'",
		"option from 'iot'\noption to 'iot'": "shared with itself",
		"option from 'lan'\noption to 'wg0'\noption service 'printers'": "unknown option 'service'",
	} {
		o.write("etc/config/sdproxy", good+"config share\noption allow_printing '1'\n"+options+"\n")
		expectContains(t, o.sh("/etc/init.d/sdproxy reload"), "is not applied", want)
		if o.file(tomlFile) != applied || len(o.rules) != rules {
			t.Errorf("%q changed something", options)
		}
	}
}
