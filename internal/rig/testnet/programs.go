//go:build linux

package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Python is Debian's, which has Debian's modules.
const Python = "/usr/bin/python3"

// Build compiles sdproxy into dir, as it is shipped.
func Build(dir string) (string, error) {
	binary := filepath.Join(dir, "sdproxy")
	build := exec.Command("go", "build", "-tags", "nethttpomithttp2", "-buildvcs=false", "-o", binary, "github.com/sdproxy/sdproxy/cmd/sdproxy")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build sdproxy: %w\n%s", err, out)
	}
	return binary, nil
}

// Bus starts the host's D-Bus, through which programs reach its Avahi.
func (h *Host) Bus() {
	h.T.Helper()
	Need(h.T, "dbus-daemon")
	h.Run("mkdir", "-p", "/run/dbus")
	h.Start("dbus-daemon", "--nofork", "--print-address", "--config-file", h.File("bus.conf", `<busconfig>
		<type>system</type><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
		<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy>
	</busconfig>`)).Expect("unix:path")
}

// Avahi starts avahi-daemon with the host's name and a printer for each
// instance. config is further sections of avahi-daemon.conf.
func (h *Host) Avahi(config string, instances ...string) *Process {
	h.T.Helper()
	Need(h.T, "avahi-daemon")
	h.File("services/.keep", "")
	for i, instance := range instances {
		h.File(fmt.Sprintf("services/%d.service", i), `<?xml version="1.0"?><service-group><name>`+instance+`</name><service>
			<type>_ipp._tcp</type><subtype>_universal._sub._ipp._tcp</subtype><port>631</port>
			<txt-record>rp=ipp/print</txt-record><txt-record>adminurl=http://`+h.Name+`.local/</txt-record>
		</service></service-group>`)
	}
	h.Run("mount", "--bind", filepath.Join(h.Dir, "services"), "/etc/avahi/services")
	h.Run("rm", "-f", "/run/avahi-daemon/pid")
	bus := "no"
	if _, err := h.Try("test", "-S", "/run/dbus/system_bus_socket"); err == nil {
		bus = "yes"
	}
	file := h.File("avahi.conf", fmt.Sprintf("[server]\nhost-name=%s\nenable-dbus=%s\n%s\n[publish]\npublish-workstation=no\npublish-hinfo=no\n", h.Name, bus, config))
	p := h.Start("avahi-daemon", "--no-drop-root", "--no-chroot", "--no-rlimits", "--file", file)
	p.Expect("Server startup complete")
	for range instances {
		p.Expect("successfully established")
	}
	return p
}

// Desktop gives the host D-Bus, Avahi and libnss-mdns, as a Linux desktop has.
func (h *Host) Desktop() {
	h.T.Helper()
	Need(h.T, "getent", "ldconfig")
	if !strings.Contains(h.Run("ldconfig", "--print-cache"), "libnss_mdns4_minimal") {
		h.T.Skipf("needs libnss-mdns")
	}
	h.Bus()
	h.Avahi("")
	h.nameSources("files mdns4_minimal [NOTFOUND=return] dns")
}

// Zeroconf runs a Python program that has python-zeroconf's names imported.
func (h *Host) Zeroconf(program string) *Process {
	h.T.Helper()
	if exec.Command(Python, "-c", "import zeroconf").Run() != nil {
		h.T.Skipf("needs python3-zeroconf")
	}
	return h.Start(Python, "-u", h.File("program.py", "import signal, socket\nfrom zeroconf import *\n"+strings.TrimSpace(program)+"\n"))
}

// Unbound starts a resolver on port 53 of address. config continues its server clause.
func (h *Host) Unbound(address, config string) *Process {
	h.T.Helper()
	Need(h.T, "unbound")
	p := h.Start("unbound", "-d", "-c", h.File("unbound.conf", fmt.Sprintf(`server:
		interface: %s
		access-control: 0.0.0.0/0 allow
		username: ""
		chroot: ""
		directory: %q
		pidfile: ""
		use-syslog: no
		val-log-level: 2
		%s`, address, h.Dir, config)))
	p.Expect("start of service")
	return p
}

// Dnsmasq starts a resolver on port 53 that has no upstream servers.
func (h *Host) Dnsmasq(config string) *Process {
	h.T.Helper()
	Need(h.T, "dnsmasq")
	p := h.Start("dnsmasq", "--no-daemon", "--no-resolv", "--no-hosts", "--conf-file="+h.File("dnsmasq.conf", config))
	p.Expect("cleared cache")
	return p
}

// Bind starts named on port 53. options go inside its options, and zones after.
func (h *Host) Bind(options, zones string) *Process {
	h.T.Helper()
	Need(h.T, "named")
	p := h.Start("named", "-g", "-n", "1", "-c", h.File("named.conf", fmt.Sprintf(
		"controls {};\noptions { directory %q; pid-file none; session-keyfile none; allow-query { any; }; dnssec-validation no; %s };\n%s", h.Dir, options, zones)))
	p.Expect(`(?m) running$`)
	return p
}

// Firewall applies rules to the packets that come in, in place of earlier ones.
func (h *Host) Firewall(rules string) {
	h.T.Helper()
	Need(h.T, "nft")
	h.Run("nft", "--file", h.File("rules.nft", "flush ruleset\ntable inet test {\nchain input {\ntype filter hook input priority 0;\n"+rules+"\n}\n}\n"))
}
