//go:build linux

// Package testnet builds networks of real hosts for tests and benchmarks. Each
// host is a network and mount namespace, so nothing reaches the machine's own
// interfaces, and nothing is left behind if the process dies.
package testnet

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// T is the part of [testing.TB] that a network needs.
type T interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Failed() bool
	Logf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Need skips unless the programs are installed.
func Need(t T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skipf("needs %s", program)
		}
	}
}

func init() { _ = os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin") }

// A Network is hosts and the switches between them.
type Network struct {
	t        T
	switches *Host
	bridges  map[string]bool
	ports    int
}

// New returns an empty network, or skips without the privilege to make one.
func New(t T) *Network {
	t.Helper()
	Need(t, "ip", "unshare", "nsenter", "mount")
	if out, err := exec.Command("unshare", "--net", "--mount", "true").CombinedOutput(); err != nil {
		t.Skipf("needs root, for network namespaces: %s", out)
	}
	n := &Network{t: t, bridges: map[string]bool{}}
	n.switches = n.Host("switches")
	return n
}

// A Host has its own interfaces, /run, /etc/resolv.conf and /etc/nsswitch.conf.
type Host struct {
	T       T
	Name    string
	Dir     string // for its files
	network *Network
	pid     string
}

// Host adds a host that has only a loopback interface.
func (n *Network) Host(name string) *Host {
	n.t.Helper()
	h := &Host{T: n.t, Name: name, Dir: n.t.TempDir(), network: n}
	holder := exec.Command("unshare", "--net", "--mount", "sh", "-ec", `
		mount -t tmpfs tmpfs /run
		mkdir -p "$(dirname "$(readlink -m /etc/resolv.conf)")"
		[ -e /etc/resolv.conf ] || : >>/etc/resolv.conf
		mount --bind "$1" /etc/resolv.conf
		chmod a+r "$2" # some programs drop their privileges
		[ ! -e /etc/nsswitch.conf ] || mount --bind "$2" /etc/nsswitch.conf
		echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
		ip link set lo up
		echo ready
		exec cat`, "sh", h.File("resolv.conf", "nameserver 127.0.0.1\n"), h.nameSources("files dns"))
	holder.Stderr = os.Stderr
	stdin, inErr := holder.StdinPipe()
	stdout, outErr := holder.StdoutPipe()
	if err := errors.Join(inErr, outErr, holder.Start()); err != nil {
		n.t.Fatalf("make the host %s: %v", name, err)
	}
	n.t.Cleanup(func() {
		_ = stdin.Close()
		_ = holder.Wait()
	})
	if !bufio.NewScanner(stdout).Scan() {
		n.t.Fatalf("the host %s did not come up", name)
	}
	h.pid = fmt.Sprint(holder.Process.Pid)
	return h
}

// nameSources sets where the C library looks up host names, whatever the
// machine has installed, and returns the file that says so.
func (h *Host) nameSources(sources string) string {
	h.T.Helper()
	return h.File("nsswitch.conf", "passwd: files\ngroup: files\nhosts: "+sources+"\n")
}

// Plug gives the host an interface on a link, and names it after the link.
func (h *Host) Plug(link string, addresses ...string) *Host {
	h.T.Helper()
	n := h.network
	n.ports++
	script := fmt.Sprintf("link add port%d master link-%s up type veth peer name %s netns %s\n", n.ports, link, link, h.pid)
	if !n.bridges[link] {
		n.bridges[link], script = true, fmt.Sprintf("link add link-%s up type bridge mcast_snooping 0\n", link)+script
	}
	n.switches.Batch(script)
	script = fmt.Sprintf("link set %s up\n", link)
	for _, address := range addresses {
		script += fmt.Sprintf("address add %s dev %s\n", address, link)
	}
	h.Batch(script)
	Eventually(h.T, link+" has a carrier", func() bool { return strings.Contains(h.Run("ip", "link", "show", link), "state UP") })
	return h
}

// Cable joins two hosts directly, by an interface of the same name on each.
func (h *Host) Cable(name, address string, other *Host, otherAddress string) {
	h.T.Helper()
	h.Batch(fmt.Sprintf("link add %[1]s up type veth peer name %[1]s netns %[2]s\naddress add %[3]s dev %[1]s\n", name, other.pid, address))
	other.Batch(fmt.Sprintf("link set %[1]s up\naddress add %[2]s dev %[1]s\n", name, otherAddress))
}

// Batch runs commands of ip(8), one a line.
func (h *Host) Batch(script string) {
	h.T.Helper()
	cmd := h.Command("ip", "-batch", "-")
	cmd.Stdin = strings.NewReader(script)
	if out, err := cmd.CombinedOutput(); err != nil {
		h.T.Fatalf("%s: %s%v: %s", h.Name, script, err, out)
	}
}

// Via sets the default route.
func (h *Host) Via(gateway string) *Host {
	h.T.Helper()
	h.Run("ip", "route", "replace", "default", "via", gateway)
	return h
}

// Routes makes the host a router.
func (h *Host) Routes() *Host {
	h.T.Helper()
	h.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding")
	return h
}

// File writes a file into the host's directory and returns its path.
func (h *Host) File(name, content string) string {
	h.T.Helper()
	path := filepath.Join(h.Dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o750), os.WriteFile(path, []byte(content), 0o600)); err != nil {
		h.T.Fatalf("%v", err)
	}
	return path
}

// Command returns a command that runs on the host.
func (h *Host) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command("nsenter", append([]string{"--target", h.pid, "--net", "--mount", program}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Try runs a program to its end and returns all that it printed.
func (h *Host) Try(program string, args ...string) (string, error) {
	out, err := h.Command(program, args...).CombinedOutput()
	return string(out), err
}

// Run is [Host.Try] for a program that must succeed.
func (h *Host) Run(program string, args ...string) string {
	h.T.Helper()
	out, err := h.Try(program, args...)
	if err != nil {
		h.T.Fatalf("%s: %s %q: %v\n%s", h.Name, program, args, err, out)
	}
	return out
}

// Inside calls f on a thread that is in the host's network. The sockets that f
// opens there stay there.
func (h *Host) Inside(f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer home.Close()
	away, err := os.Open("/proc/" + h.pid + "/ns/net")
	if err != nil {
		return err
	}
	defer away.Close()
	if err := unix.Setns(int(away.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	defer func() {
		if err := unix.Setns(int(home.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(err) // the thread would run other goroutines in the wrong place
		}
	}()
	return f()
}
