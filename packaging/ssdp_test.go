//go:build linux

package packaging

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/ssdp"
)

const (
	tvAddress = "192.168.20.7"
	tvType    = "urn:schemas-upnp-org:device:MediaRenderer:1"
)

// plugTV adds the media renderer "Den". It never announces itself, so a proxy
// knows it only if the answers to its searches come through.
func plugTV(t *testing.T, n *testnet.Network, link string) *testnet.Host {
	t.Helper()
	tv := n.Host("tv").Plug(link, tvAddress+"/24")
	var conn *ssdp.Conn
	var listener net.Listener
	err := tv.Inside(func() error {
		iface, err := net.InterfaceByName(link)
		if err != nil {
			return err
		}
		listener, err = net.Listen("tcp4", ":8200")
		if err != nil {
			return err
		}
		conn, err = ssdp.Listen(*iface, ssdp.Group)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "<root><device><deviceType>"+tvType+"</deviceType><friendlyName>Den</friendlyName></device></root>")
	})}
	go func() { _ = server.Serve(listener) }()
	go answerSearches(conn)
	t.Cleanup(func() {
		conn.Close()
		_ = server.Close()
	})
	return tv
}

func answerSearches(conn *ssdp.Conn) {
	advert := ssdp.Advert{Type: tvType, USN: "uuid:den::" + tvType, Headers: ssdp.Headers{
		{Name: "LOCATION", Value: "http://" + tvAddress + ":8200/"},
		{Name: "WAKEUP", Value: "MAC=02:00:00:00:00:07;Timeout=10"},
	}}
	buf := make([]byte, ssdp.MaxMessage)
	for {
		data, from, err := conn.Receive(buf)
		if err != nil {
			return
		}
		m, err := ssdp.Parse(data)
		if err == nil && m.Kind == ssdp.Search && advert.Answers(m.Type()) {
			_ = conn.Send(advert.Response(m.Type()), netip.Addr{}, from)
		}
	}
}

// expectDatagram repeats a request until receiver gets a datagram with want from sender.
func expectDatagram(t *testing.T, request func(), receiver *net.UDPConn, want, sender string) {
	t.Helper()
	buf := make([]byte, ssdp.MaxMessage)
	testnet.Eventually(t, "a datagram comes from "+sender, func() bool {
		request()
		_ = receiver.SetReadDeadline(time.Now().Add(time.Second))
		n, from, err := receiver.ReadFromUDP(buf)
		return err == nil && from.IP.String() == sender && strings.Contains(string(buf[:n]), want)
	})
}

func expectTVAnswersFrom(t *testing.T, client *testnet.Host, sender string) {
	t.Helper()
	conn := client.ListenUDP(0)
	search := func() { _, _ = conn.WriteToUDPAddrPort(ssdp.NewClientSearch(tvType), ssdp.Group) }
	expectDatagram(t, search, conn, "http://"+tvAddress+":8200/", sender)
}

// shareTV follows the page's recipe for TVs.
func (o *openwrt) shareTV() {
	tv := plugTV(o.T, o.network, "br-iot")
	if out := o.sh(pageBlock(o.T, "tvs")); out != "" {
		o.Errorf("the recipe says:\n%s", out)
	}
	o.supervise()
	o.enforceFirewall()
	expectTVAnswersFrom(o.T, o.laptop, tvAddress)

	magic := strings.Repeat("\xff", 6) + strings.Repeat("\x02\x00\x00\x00\x00\x07", 16)
	app := o.laptop.ListenUDP(0)
	wake := func() { _, _ = app.WriteToUDPAddrPort([]byte(magic), netip.MustParseAddrPort("192.168.1.255:9")) }
	expectDatagram(o.T, wake, tv.ListenUDP(9), magic, "192.168.20.1")
}

// The script must know the sets as the proxy does, in every spelling.
func TestOpenWrtKnowsTheSSDPSets(t *testing.T) {
	testnet.Need(t, "busybox")
	upnp, _ := dnssd.Expand("upnp")
	var words, want []string
	for _, name := range slices.Concat(dnssd.SetNames(), upnp, []string{"sonosupnp", "-u-pnp", "_upnp._tcp", "_ssdp-dial._udp", "_ssdpdial._tcp"}) {
		words = append(words, name, name+".", strings.ToUpper(name+".local"), name+".local.")
	}
	for _, word := range words {
		types, _ := dnssd.Expand(word)
		if dnssd.SSDPAmong(types) != nil {
			want = append(want, word)
		}
	}
	const script = `. openwrt/files/networks.sh; . openwrt/files/firewall.sh
		config_get() { eval "$1=\"printers \$2\""; }
		for word; do ! names_ssdp "$word" || echo "$word"; done`
	got := strings.Fields(run(t, nil, "busybox", append([]string{"sh", "-c", script, "sh"}, words...)...))
	if !slices.Equal(got, want) {
		t.Errorf("it takes %q for SSDP, not %q", got, want)
	}
}

func TestOpenWrtGrantsSSDPOnlyWhenAsked(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	const (
		share = "config share\noption from 'iot'\noption to 'lan wan'\n"
		join  = "config join\noption invitation 'sdproxy://10.8.0.1:853?pin=sha256/47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='\noption to 'guest'\n"
	)
	apply := func(config string) string {
		o.write("etc/config/sdproxy", config)
		return o.sh("/etc/init.d/sdproxy reload")
	}
	expect := func(capabilities string, open ...string) {
		t.Helper()
		o.expectOpen(open...)
		if got := strings.Join(o.capabilities(), " "); got != capabilities {
			t.Errorf("it has %s, not %s", got, capabilities)
		}
	}
	const usual, raw = "CAP_NET_BIND_SERVICE", "CAP_NET_BIND_SERVICE CAP_NET_RAW"

	apply(share + "option services 'all sonos'\noption deny_services 'dlna'\noption wake '0'\n")
	expect(usual, "lan tcp/853 udp/5353", "things tcp/853 udp/5353")
	apply(share + "option wake '1'\n")
	expect(usual, "lan tcp/853 udp/5353 udp/7 udp/9", "things tcp/853 udp/5353")
	apply(share + join + "option services 'dlna'\n")
	expect(raw, "guest tcp/853 udp/1900 udp/5353", "lan tcp/853 udp/5353", "things tcp/853 udp/5353")
	apply(share + "option services 'all roku'\n" + join)
	expect(raw, "guest tcp/853 udp/5353", "lan tcp/853 udp/1900 udp/5353", "things tcp/853 udp/1900 udp/1901 udp/5353")

	// After a mistake, the former configuration keeps what it needs.
	said := apply(share + "config link\noption network 'iot'\nconfig mirror\noption from 'iot'\noption to 'guest'\noption services 'dial'\n")
	expectContains(t, said, "is not applied", "make it a share")
	expect(raw, "guest tcp/853 udp/5353", "lan tcp/853 udp/1900 udp/5353", "things tcp/853 udp/1900 udp/1901 udp/5353")

	o.sh("rm /sbin/ujail")
	expectContains(t, apply(share+"option services 'dial'\noption wake '1'\n"), "cannot have CAP_NET_RAW", "'wake' relays nothing")
}
