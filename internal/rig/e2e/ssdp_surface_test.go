//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/ssdp"
)

// startSmartTV runs a DIAL device whose description is on port 8008.
func startSmartTV(t *testing.T, host *testnet.Host, address, name string) {
	t.Helper()
	var conn *ssdp.Conn
	var listener net.Listener
	err := host.Inside(func() error {
		iface, err := net.InterfaceByName("iot")
		if err != nil {
			return err
		}
		conn, err = ssdp.Listen(*iface, ssdp.Group)
		if err != nil {
			return err
		}
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp4", address+":8008")
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, "<root><device><friendlyName>%s</friendlyName></device></root>", name)
	})}
	t.Cleanup(conn.Close)
	t.Cleanup(func() { _ = server.Close() })
	go func() { _ = server.Serve(listener) }()

	const dial = "urn:dial-multiscreen-org:service:dial:1"
	advert := ssdp.Advert{Type: dial, USN: "uuid:tv-" + address + "::" + dial, Headers: ssdp.Headers{{Name: "LOCATION", Value: "http://" + address + ":8008/dd.xml"}}}
	go func() {
		buf := make([]byte, ssdp.MaxMessage)
		for {
			data, from, err := conn.Receive(buf)
			if err != nil {
				return
			}
			if m, _ := ssdp.Parse(data); m.Kind == ssdp.Search && advert.Answers(m.Type()) {
				_ = conn.Send(advert.Response(m.Type()), netip.Addr{}, from)
			}
		}
	}()
}

// searchUntil repeats the search of tvs.md until it finds some addresses, and returns all that it found.
func searchUntil(t *testing.T, host *testnet.Host, iface string, addresses ...string) (found string) {
	t.Helper()
	testnet.Need(t, "gssdp-discover")
	command := strings.Fields(strings.Replace(documented(t, "tvs.md", "search"), "lan", iface, 1))
	for _, address := range addresses {
		testnet.Eventually(t, "a search on "+iface+" finds "+address, func() bool {
			if !strings.Contains(found, "http://"+address+":") {
				found += host.Run(command[0], command[1:]...)
			}
			return strings.Contains(found, "http://"+address+":")
		})
	}
	return found
}

func TestTheTVPagesHome(t *testing.T) {
	const livingRoom, bedroom = "192.168.20.7", "192.168.20.8"
	testnet.Need(t, "nft")
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24")
	guest := h.Host("guest").Plug("guest", "192.168.30.50/24").Via("192.168.30.1")
	tv := h.Host("tv").Plug("iot", livingRoom+"/24").Via("192.168.20.1")
	startSmartTV(t, tv, livingRoom, "Living Room TV")
	openPort(t, tv, "22")
	simnet.NewDevice(tv.Multicast("iot"), simnet.Quirks{}, simnet.Service("Chromecast-5f1c", "_googlecast._tcp", "tv", livingRoom)...)
	startSmartTV(t, h.Host("bedroom").Plug("iot", bedroom+"/24").Via("192.168.20.1"), bedroom, "Bedroom TV")

	config := documented(t, "tvs.md", "file")
	subcommand := strings.Fields(documented(t, "tvs.md", "firewall"))[1]
	rules := documented(t, "home.md", "nftables") + h.router.Run(binary(t), subcommand, "--config", writeConfig(h.router, config))
	h.router.Run("nft", "-f", h.router.File("nftables.conf", rules))
	p := startProxy(h.router, config)

	searchUntil(t, h.laptop, "lan", livingRoom, bedroom)
	expectLacks(t, searchUntil(t, guest, "guest", livingRoom), bedroom)
	if !canConnect(guest, livingRoom+":8008", 10*time.Second) {
		t.Error("the guest cannot reach the TV's description")
	}
	for _, closed := range []string{livingRoom + ":22", bedroom + ":8008"} {
		if canConnect(guest, closed, 300*time.Millisecond) {
			t.Errorf("the guest reaches %s", closed)
		}
	}

	onRouter, onLaptop := h.router.Start(binary(t), "doctor"), h.laptop.Start(binary(t), "doctor")
	devices := h.router.Run(binary(t), "devices")
	expectContains(t, devices, "Bedroom TV (iot.home.arpa)\n", `"Bedroom TV" dial`)
	expectSaidOnce(t, devices, "Living Room TV (iot.home.arpa)\n")
	expectContains(t, h.router.Run(binary(t), "devices", "Living Room TV"), `"Chromecast-5f1c" _googlecast._tcp`, `"Living Room TV" dial`)
	listed := h.router.Run(binary(t), "browse", "--once")
	expectContains(t, listed, "+ Bedroom TV  dial in iot.home.arpa  \"LOCATION: http://"+bedroom+":8008/dd.xml\"\n")
	onRouter.Expect("Every step works|Nothing is broken")
	expectContains(t, onRouter.Output(), "UDP 1901 passes on iot",
		"a search on guest finds "+livingRoom+" (dial), answered from each device's address", "searches on guest may find Living Room TV (dial), from iot")
	onLaptop.Expect("Every step works|Nothing is broken")
	expectContains(t, onLaptop.Output(), "answered from each device's address", bedroom+" (dial) accepts connections at "+bedroom+":8008")
	expectLacks(t, devices+listed+onRouter.Output(), "_ssdp", "had no copy")

	remedies := fmt.Sprintf("table inet home {\nchain forward {\n%s}\nchain postrouting {\n%s}\n}\n", documented(t, "tvs.md", "connect-back"), documented(t, "tvs.md", "masquerade"))
	h.router.Run("nft", "-f", h.router.File("remedies.conf", remedies+"insert rule inet home input udp dport 1901 drop\n"))
	openPort(t, h.laptop, "3400")
	if !canConnect(tv, "192.168.1.50:3400", 10*time.Second) {
		t.Error("the TV cannot connect back")
	}
	p.reload(strings.NewReplacer(`devices = ["Living Room TV"]`, `deny_devices = ["Living*"]`, `"all", "upnp"`, `"all"`).Replace(config))
	onRouter = h.router.Start(binary(t), "doctor")
	expectLacks(t, searchUntil(t, guest, "guest", bedroom), livingRoom)
	onRouter.Expect("FAIL +ssdp +this machine's firewall drops inbound UDP 1901 on iot")
	onRouter.Expect(`note +filter +Bedroom TV \(dial\).* hidden from lan, as no share to it names dial`)
}

func TestAMediaServerAtHomeIsFoundAtTheCabin(t *testing.T) {
	testnet.Need(t, "minidlnad")
	n, home := newParents(t)
	cabin := newDwelling(t, n, "cabin", "2")
	home.connectCabin(cabin)
	for _, router := range []*testnet.Host{home.router, cabin.router} {
		router.Run("nft", "-f", router.File("ssdp.conf", "table inet home {\nchain input {\n"+documented(t, "tvs.md", "input")+"}\n}\n"))
	}
	nas := n.Host("films").Plug("parents", home.subnet+"20/24").Via(home.subnet + "1")
	settings := fmt.Sprintf("friendly_name=Films\nnetwork_interface=parents\nport=8200\nmedia_dir=%[1]s\ndb_dir=%[1]s\nlog_dir=%[1]s\n", nas.Dir)
	nas.Start("minidlnad", "-S", "-f", nas.File("minidlna.conf", settings), "-P", nas.Dir+"/pid")
	p := startProxy(home.router, documented(t, "tvs.md", "home"))
	expectContains(t, p.sdproxy("check"), "wg0 sees all mDNS devices plus dlna on lan", "SSDP devices are found there only through a join")

	command := anInvitation.ReplaceAllLiteralString(documented(t, "tvs.md", "cabin"), home.invite())
	join := cabin.router.Start("sh", "-c", strings.Replace(command, "sudo sdproxy", "exec "+binary(t), 1))
	location := regexp.MustCompile(`http://\S+`).FindString(searchUntil(t, cabin.phone, "cabin", home.subnet+"20"))

	client := http.Client{Transport: &http.Transport{DialContext: cabin.phone.Dial, DisableKeepAlives: true}}
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, location, nil)
	response, err := client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	description, _ := io.ReadAll(response.Body)
	expectContains(t, string(description), "<friendlyName>Films</friendlyName>")
	expectContains(t, cabin.router.Run(binary(t), "devices", "Films"), "Films (home)\n", `"Films" dlna`)

	join.Stop(syscall.SIGINT)
	startProxy(cabin.router, anInvitation.ReplaceAllLiteralString(documented(t, "tvs.md", "cabin-file"), home.invite()))
	searchUntil(t, cabin.phone, "cabin", home.subnet+"20")
	report, _ := cabin.router.Try(binary(t), "doctor") // the other devices' ports are closed
	expectContains(t, report, "Films (dlna) accepts connections", "a search on lan finds "+home.subnet+"20 (dlna)")
}
