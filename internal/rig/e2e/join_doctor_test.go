//go:build linux

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// dialIn joins a home's laptop to its router by WireGuard.
func dialIn(h *home) {
	h.Helper()
	near, far := h.router.WireGuard("wg0", "10.8.0.1/24"), h.laptop.WireGuard("wg0", "10.8.0.2/24")
	near.Peer(far, "192.168.1.50", "10.8.0.2/32")
	far.Peer(near, gateway, "10.8.0.0/24")
}

const tunnelShare = "[[share]]\nfrom = \"iot\"\nto = \"wg0\"\n"

func TestDoctorTriesTheFirewallOfATunnel(t *testing.T) {
	const drops, open = "FAIL tunnel this machine's firewall drops inbound TCP 853 on wg0", "ok tunnel this machine's firewall lets TCP 853 in on wg0"
	const others = usualInput + "ct state invalid drop\niifname { \"iot\", \"lan\" } accept\n"
	for name, test := range map[string]struct {
		rules  string
		passes bool
	}{
		"by port":    {rules: `iifname "wg0" tcp dport 853 drop`},
		"by address": {rules: "iif lo accept\nip daddr 10.8.0.1 tcp dport 853 reject with tcp reset"},
		"by policy":  {rules: others},
		"open":       {rules: others + `iifname "wg0" ip saddr 10.8.0.2 ip daddr 10.8.0.1 tcp dport 853 ct state new accept`, passes: true},
	} {
		t.Run(name, func(t *testing.T) {
			h := newHome(t)
			dialIn(h)
			h.router.Run("ip", "link", "set", "wg0", "multicast", "off") // as the kernel's WireGuard has it
			h.router.Firewall(test.rules)
			h.device()
			startProxy(h.router, tunnelShare)
			d := diagnose(t, h.router)
			if test.passes {
				expectLacks(t, d.healthy(open, "skip clients nobody is connected through wg0"), "Every step works")
			} else {
				d.broken(drops, `iifname "wg0" tcp dport 853 accept`)
			}
		})
	}
}

// askForInvitation returns what invite prints on stdout, and on stderr.
func askForInvitation(host *testnet.Host, args ...string) (invitation, notes string) {
	host.T.Helper()
	var stderr strings.Builder
	cmd := host.Command(binary(host.T), append([]string{"invite"}, args...)...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if (err == nil) != (len(out) > 0) {
		host.T.Fatalf("invite printed %q and ended with %v", out, err)
	}
	return strings.TrimSuffix(string(out), "\n"), stderr.String()
}

func TestInviteNamesTheAddressAndWhatIsAmiss(t *testing.T) {
	h := newHome(t)
	dialIn(h)
	h.router.Plug("six", "fd00:6::1/64").Plug("bare")
	file := writeConfig(h.router, tunnelShare)
	beforeStart, _ := askForInvitation(h.router, "wg0", "--config", file)
	p := startProxy(h.router, tunnelShare)
	if want := "sdproxy://10.8.0.1:853?pin=" + p.pin; beforeStart != want {
		t.Errorf("before the start: got %q, want %q", beforeStart, want)
	}
	for args, want := range map[string]struct{ server, note string }{
		"wg0":  {"10.8.0.1:853", ""},
		"lan":  {gateway + ":853", "lan is shown nothing"},
		"six":  {"[fd00:6::1]:853", "six is shown nothing"},
		"bare": {"", "bare has no address"},
		"wg1":  {"", `there is no interface "wg1"`},

		"wg0 --config " + file + " --listen-tls off":            {"", "TLS off"},
		"wg0 --config " + file + " --listen-tls :0":             {"", "port 0"},
		"wg0 --config " + file + " --listen-tls 127.0.0.1:8853": {"10.8.0.1:8853", "TLS does not listen on wg0"},
	} {
		invitation, notes := askForInvitation(h.router, strings.Fields(args)...)
		isRight := invitation == "sdproxy://"+want.server+"?pin="+p.pin || invitation == "" && want.server == ""
		if !isRight || !strings.Contains(notes, want.note) || want.note == "" && notes != "" {
			t.Errorf("invite %s: got %q and %q, want %q", args, invitation, notes, want)
		}
	}
	expectContains(t, p.sdproxy("check", "--share", "wg0:lan"), `wg0 has no multicast`, `"sdproxy invite"`, `"sdproxy join"`)
}

func TestDoctorWalksAJoinFromBothEnds(t *testing.T) {
	h := newHome(t)
	dialIn(h)
	h.device()
	startProxy(h.router, tunnelShare)
	invitation, _ := askForInvitation(h.router, "wg0")
	join := h.laptop.Start(binary(t), "join", invitation, "--as", "home")
	const astray = "the join home is offered devices in 192.168.20.0/24, which this machine routes through lan, and not through wg0"
	join.Expect(astray + ".*AllowedIPs")
	there := diagnose(t, h.router)
	report := diagnose(t, h.laptop).healthy("ok route 10.8.0.1 is routed through wg0", "ok connect", "ok pin",
		"ok offer the other proxy offers iot.home.arpa", "warn subnets "+astray, "ok mirror offers Office")
	expectLacks(t, report, "fd00:20::", "joined.home.arpa")
	expectLacks(t, there.healthy("ok tunnel", "ok clients the proxy has a session through wg0 with 10.8.0.2", "Every step works"), "need DNS")

	// The printer has no open port, but its answer shows that the way is clear.
	peer := strings.TrimSpace(h.laptop.Run("wg", "show", "wg0", "peers"))
	h.laptop.Run("wg", "set", "wg0", "peer", peer, "allowed-ips", "10.8.0.0/24,192.168.20.0/24")
	h.laptop.Run("ip", "route", "add", "192.168.20.0/24", "dev", "wg0")
	diagnose(t, h.laptop).healthy("ok subnets", "passes the router", "Every step works")

	h.router.Firewall(`iifname "wg0" tcp dport 853 drop`)
	there = diagnose(t, h.router)
	expectLacks(t, diagnose(t, h.laptop).broken("ok route", "FAIL connect TCP to 10.8.0.1:853 gets no answer"), "ok pin")
	there.broken("FAIL tunnel")
}

func TestJoinsRunBesideTheProxy(t *testing.T) {
	h := newHome(t)
	dialIn(h)
	h.device()
	home := startProxy(h.router, "allow = [\"lan\"]\n"+tunnelShare)
	shown, _ := askForInvitation(h.router, "wg0")
	empty, _ := askForInvitation(h.router, "lan")
	h.laptop.Start(binary(t), "join", shown, "--as", "home").Expect("join home shows")
	second := h.laptop.Start(binary(t), "join", empty, "--as", "idle")
	second.Expect("the join idle is offered nothing")
	expectContains(t, h.laptop.Run(binary(t), "devices"), "Office (home)")

	const join = "[[join]]\ninvitation = \"sdproxy://%s?pin=sha256/%s=\"\nname = %q\n"
	wrongPin := strings.Repeat("A", 43)
	own := startProxy(h.laptop, fmt.Sprintf(join, "10.8.0.1:853", wrongPin, "stranger")+fmt.Sprintf(join, "10.8.0.1:854", wrongPin, "closed"))
	d := diagnose(t, h.laptop)
	expectLacks(t, own.Output(), "need --server")
	expectContains(t, h.laptop.Run(binary(t), "browse", "printers", "--once"), "Office")
	expectContains(t, own.get("/api/v1/problems"), "the join stranger is down")
	d.broken("ok proxy is running", "FAIL pin the other proxy's key has the pin "+home.pin, "FAIL connect TCP to 10.8.0.1:854 is refused",
		`this machine (of "sdproxy join", as home) ok join home is running`, "ok join idle is running", "warn offer the join idle is offered nothing")
}
