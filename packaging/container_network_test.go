//go:build linux

package packaging

import (
	"context"
	"fmt"
	"io"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A server is the machine of containers.md. The router mirrors iot onto its LAN,
// which has the printer "Kitchen".
type server struct {
	*engine
	bin, bridge string
}

// standIns are the programs of the images that containers.md names.
var standIns = map[string]string{
	"ghcr.io/home-assistant/home-assistant:stable": `
def found(zeroconf, service_type, name, state_change):
    info = zeroconf.get_service_info(service_type, name, 10000)
    print(name, info and info.parsed_addresses())
ServiceBrowser(Zeroconf(), "_ipp._tcp.local.", handlers=[found])
signal.pause()`,
	"docker.io/homebridge/homebridge": `
listener = socket.create_server(("", 51826))
Zeroconf().register_service(ServiceInfo("_hap._tcp.local.", "Homebridge._hap._tcp.local.", 51826,
    server="homebridge.local.", parsed_addresses=[socket.gethostbyname("homebridge")]))
while True:
    with listener.accept()[0] as client, contextlib.suppress(OSError):
        client.send(b"homebridge")`,
}

func newServer(t *testing.T) *server {
	t.Helper()
	testnet.Need(t, "iptables", "/usr/lib/cni/bridge", testnet.Python)
	h := newHome(t)
	host := h.network.Host("server").Plug("lan", "192.168.1.5/24")
	host.Batch("link set lan down\nlink set lan name eth0\nlink set eth0 up")
	s := &server{engine: startEngine(h, host.Via("192.168.1.1"), `volumes = ["/usr:/usr:ro"]`), bin: t.TempDir()}
	if _, err := testnet.Build(s.bin); err != nil {
		t.Fatal(err)
	}
	kitchen := h.network.Host("kitchen").Plug("lan", "192.168.1.9/24")
	simnet.NewDevice(kitchen.Multicast("lan"), simnet.Quirks{}, simnet.Printer("Kitchen", "kitchen", "192.168.1.9")...)
	for image, program := range standIns { // each is an empty image that borrows this machine's Python
		host.File("image/main.py", "import contextlib, signal, socket\nfrom zeroconf import *\n"+program+"\n")
		s.run(fmt.Sprintf(`cd %q/image
			for dir in bin lib lib64; do ln -sfn usr/$dir $dir; done
			tar -cf ../image.tar .
			podman import --change 'CMD ["%s", "-u", "/main.py"]' ../image.tar %s`, host.Dir, testnet.Python, image))
	}
	s.bridge = strings.TrimSpace(s.run("podman network inspect --format '{{.NetworkInterface}}' podman 2>/dev/null"))
	return s
}

// block returns one of containers.md, for the bridge that this podman makes.
func (s *server) block(marker string) string {
	return strings.NewReplacer("podman0", s.bridge, "sudo ", "").Replace(docBlock(s.t, "containers.md", marker))
}

// start runs a command line of sdproxy.
func (s *server) start(host *testnet.Host, command string) *testnet.Process {
	return host.Start("env", "STATE_DIRECTORY="+host.Dir, "sh", "-c", "exec "+s.bin+"/"+command)
}

func (s *server) serve(config string) *testnet.Process {
	p := s.start(s.host, "sdproxy serve --config "+s.host.File("sdproxy.toml", config))
	p.Expect(`"ready"`)
	return p
}

func (s *server) doctor(host *testnet.Host) string {
	out, _ := host.Try("sh", "-c", s.bin+"/"+s.block("doctor"))
	return out
}

func TestContainerFindsDevices(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	s.start(s.router, "sdproxy serve --share iot:lan")
	s.expectAnswer("Office.", "-p5353", "_ipp._tcp.local", "PTR")
	s.run(s.block("assistant"))
	found := func(want string) string {
		t.Helper()
		var log string
		testnet.Eventually(t, "the container finds "+want, func() bool {
			log = s.run("podman logs assistant")
			return strings.Contains(log, want)
		})
		return log
	}
	proxy := s.start(s.host, s.block("inwards"))
	found("Kitchen._ipp._tcp.local. ['192.168.1.9']")
	expectContains(t, s.doctor(s.host), "offers Kitchen (_ipp._tcp) on "+s.bridge, "Every step works")
	if log := found("Kitchen"); strings.Contains(log, "Office") {
		t.Errorf("a copy was copied again:\n%s", log)
	}
	proxy.Stop(syscall.SIGTERM)

	invitation := regexp.MustCompile(`sdproxy://[^'"\s]+`).FindString(s.router.Run("sh", "-c", s.bin+"/"+s.block("invite")))
	s.serve(s.block("both-ways") + exampleInvitation.ReplaceAllLiteralString(s.block("join"), invitation))
	found("Office._ipp._tcp.local. ['192.168.20.9']")
}

func TestContainerIsFoundAndReached(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	s.run(s.block("homebridge"))
	avahi := s.host.Avahi("", "Queue")
	s.laptop.Desktop()
	expectFoundAt := func(address string) {
		t.Helper()
		testnet.Eventually(t, "the laptop finds it at "+address, func() bool {
			return strings.Contains(s.laptop.Run("avahi-browse", "--resolve", "--parsable", "--terminate", "_hap._tcp"), "homebridge.local;"+address)
		})
	}

	proxy := s.serve(strings.Replace(s.block("both-ways"), `address = "self"`, "", 1))
	expectFoundAt("10.88.")
	expectContains(t, s.doctor(s.host), "warn  address        eth0 is given the containers' own addresses", `add address = "self"`)
	proxy.Stop(syscall.SIGTERM)

	s.serve(s.block("both-ways"))
	expectFoundAt("192.168.1.5;51826")
	conn, err := s.laptop.Dial(context.Background(), "tcp", "192.168.1.5:51826")
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if greeting, err := io.ReadAll(conn); string(greeting) != "homebridge" {
		t.Errorf("read %q, %v", greeting, err)
	}
	client := s.start(s.laptop, s.block("doctor"))
	expectContains(t, s.doctor(s.host), s.block("says"), "Nothing is broken in the steps that can be checked")
	client.Expect(`ok +service +Homebridge \(_hap._tcp\) accepts connections at 192.168.1.5:51826`)
	if strings.Contains(avahi.Output(), "conflict") {
		t.Error("the server's own Avahi lost a name")
	}

	s.host.Batch("address add 192.168.1.6/32 dev eth0\naddress del 192.168.1.5/24 dev eth0\naddress add 192.168.1.6/24 dev eth0")
	testnet.Eventually(t, "the name follows the server's address", func() bool {
		out, _ := s.laptop.Try("getent", "ahostsv4", "homebridge.local")
		return strings.HasPrefix(out, "192.168.1.6") && !strings.Contains(out, "192.168.1.5")
	})
	s.expectAnswer("192.168.1.6", "-p8766", "@192.168.1.6", "homebridge."+s.bridge+".home.arpa")

	s.run("iptables -t nat -F; echo 0 >/proc/sys/net/ipv4/ip_forward") // podman still holds the port
	expectContains(t, s.doctor(s.host), "192.168.1.6:51826, where something else answers", "this machine forwards no IPv4 from eth0")
}
