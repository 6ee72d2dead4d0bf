//go:build linux

package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// A Root is a signed root zone that delegates nothing, and so proves that
// .lan and .arpa do not exist.
type Root struct {
	Address string
	Hints   string // a file
	// KeyTag and Digest are those of its DS record, with algorithm 13 and SHA-256.
	KeyTag, Digest string
}

// DS returns the RDATA of the root's trust anchor.
func (r Root) DS() string { return r.KeyTag + " 13 2 " + r.Digest }

// SignedRoot serves a root zone on the host, which has that address.
func (h *Host) SignedRoot(address string) Root {
	h.T.Helper()
	Need(h.T, "dnssec-keygen", "dnssec-signzone", "dnssec-dsfromkey")
	hints := ". 3600 NS ns.root.\nns.root. 3600 A " + address + "\n"
	zone := h.File("root.zone", ". 3600 SOA ns.root. hostmaster.root. 1 7200 3600 86400 3600\n"+hints)
	key := strings.TrimSpace(h.Run("dnssec-keygen", "-q", "-K", h.Dir, "-a", "ECDSAP256SHA256", "-f", "KSK", "."))
	h.Run("dnssec-signzone", "-S", "-z", "-K", h.Dir, "-d", h.Dir, "-o", ".", zone)
	ds := strings.Fields(h.Run("dnssec-dsfromkey", "-2", filepath.Join(h.Dir, key+".key")))
	h.Bind("recursion no;", fmt.Sprintf(`zone "." { type primary; file %q; };`, zone+".signed"))
	return Root{Address: address, Hints: h.File("root.hints", hints), KeyTag: ds[3], Digest: ds[6]}
}

// ValidatingBind is [Host.Bind] for a resolver that validates from root.
func (h *Host) ValidatingBind(root Root, options, rest string) *Process {
	h.T.Helper()
	Need(h.T, "named")
	p := h.Start("named", "-g", "-n", "1", "-c", h.File("named.conf", fmt.Sprintf(`controls {};
		options { directory %q; pid-file none; session-keyfile none; allow-recursion { any; }; dnssec-validation yes; %s };
		zone "." { type hint; file %q; };
		trust-anchors { . static-ds %s 13 2 %q; };
		%s`, h.Dir, options, root.Hints, root.KeyTag, root.Digest, rest)))
	p.Expect(`(?m) running$`)
	return p
}

// PowerDNS starts a recursor on port 53 of address that validates from root.
func (h *Host) PowerDNS(address string, root Root, config, lua string) *Process {
	h.T.Helper()
	Need(h.T, "pdns_recursor")
	key := h.File("root.key", ". IN DS "+root.DS()+"\n")
	h.File("recursor.d/sdproxy.conf", config)
	h.File("recursor.conf", strings.Join([]string{
		"local-address=" + address, "socket-dir=/run", "disable-syslog=yes", "security-poll-suffix=", "threads=1",
		"dnssec=validate", "dnssec-log-bogus=yes", "dont-query=", "hint-file=" + root.Hints,
		"include-dir=" + filepath.Join(h.Dir, "recursor.d"),
		"lua-config-file=" + h.File("recursor.lua", fmt.Sprintf("readTrustAnchorsFromFile(%q, 0)\n%s", key, lua)),
	}, "\n")+"\n")
	return h.awaitResolver(address, h.Start("pdns_recursor", "--config-dir="+h.Dir))
}

// KnotResolver starts kresd on port 53 of address. It validates from root.
func (h *Host) KnotResolver(address string, root Root, config string) *Process {
	h.T.Helper()
	Need(h.T, "kresd")
	file := h.File("kresd.conf", fmt.Sprintf(`net.listen('%s', 53)
		cache.open(10 * MB, 'lmdb:///run')
		modules.load('hints > iterate')
		hints.root({['ns.root.'] = '%s'})
		trust_anchors.remove('.')
		trust_anchors.add('. DS %s')
		%s`, address, root.Address, root.DS(), config))
	return h.awaitResolver(address, h.Start("kresd", "--noninteractive", "--config", file, h.Dir))
}

// Resolved starts systemd-resolved on port 53 of address, with a drop-in and
// negative trust anchors. Installing its package would take over the machine's
// resolv.conf, so that is only unpacked.
func (h *Host) Resolved(address, config, negativeAnchors string) *Process {
	h.T.Helper()
	Need(h.T, "apt-get", "dpkg-deb")
	unpack := exec.Command("sh", "-ec", `apt-get download -qq systemd-resolved libsystemd-shared
		for package in *.deb; do dpkg-deb --extract "$package" unpacked; done`)
	unpack.Dir = h.Dir
	if out, err := unpack.CombinedOutput(); err != nil {
		h.T.Skipf("needs to download Debian's systemd-resolved: %s", out)
	}
	users, err := os.ReadFile("/etc/passwd")
	if err != nil {
		h.T.Fatalf("%v", err)
	}
	h.File("passwd", string(users)+"systemd-resolve:x:64053:64053::/:/bin/false\n")
	h.File("run/systemd/resolved.conf.d/sdproxy.conf", config)
	h.File("run/systemd/resolved.conf.d/test.conf", "[Resolve]\nDNSSEC=yes\nLLMNR=no\nMulticastDNS=no\nFallbackDNS=\nDNSStubListenerExtra="+address+"\n")
	h.File("run/dnssec-trust-anchors.d/sdproxy.negative", negativeAnchors)
	h.File("resolv.conf", "")
	return h.awaitResolver(address, h.Start("sh", "-ec", `cd "$1"
		chmod -R a+rX passwd run resolv.conf
		mount --bind passwd /etc/passwd
		cp -a run/* /run
		export SYSTEMD_LOG_TARGET=console LD_LIBRARY_PATH="$(dirname "$(find "$1/unpacked" -name 'libsystemd-shared-*')")"
		exec "$(find unpacked -type f -name systemd-resolved -perm -u+x)"`, "sh", h.Dir))
}

func (h *Host) awaitResolver(address string, p *Process) *Process {
	h.T.Helper()
	Need(h.T, "dig")
	Eventually(h.T, p.name+" answers", func() bool {
		_, err := h.Try("dig", "@"+address, "+tries=1", "+timeout=1", "localhost")
		return err == nil
	})
	return p
}
