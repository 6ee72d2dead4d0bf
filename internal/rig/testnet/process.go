//go:build linux

package testnet

import (
	"context"
	"net"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
)

// patience is far more than anything needs: a busy machine must not fail a test.
const patience = 45 * time.Second

// Eventually waits until something is true.
func Eventually(t T, what string, isTrue func() bool) {
	t.Helper()
	for began, pause := time.Now(), 5*time.Millisecond; !isTrue(); pause = min(2*pause, 200*time.Millisecond) {
		if time.Since(began) > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(pause)
	}
}

// A Process is a program that runs until the test ends.
type Process struct {
	*exec.Cmd
	t    T
	name string
	done chan struct{}

	mu     sync.Mutex
	output []byte
	read   int // how far Expect has got
	grew   chan struct{}
}

// Start runs a program in the background. Its output is logged if the test fails.
func (h *Host) Start(program string, args ...string) *Process {
	h.T.Helper()
	return Start(h.T, h.Name+": "+filepath.Base(program), h.Command(program, args...))
}

// Start is [Host.Start] for any command.
func Start(t T, name string, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: cmd, t: t, name: name, done: make(chan struct{}), grew: make(chan struct{}, 1)}
	p.Stdout, p.Stderr, p.WaitDelay = p, p, time.Second
	if err := cmd.Start(); err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	go func() {
		_ = cmd.Wait() // Stop returns the exit code
		close(p.done)
	}()
	t.Cleanup(func() {
		p.Stop(syscall.SIGKILL)
		if t.Failed() {
			output := p.Output()
			t.Logf("%s printed:\n%s", name, output[max(0, len(output)-4000):])
		}
	})
	return p
}

func (p *Process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.output = append(p.output, data...)
	select {
	case p.grew <- struct{}{}:
	default:
	}
	return len(data), nil
}

// Output returns all that the program has printed.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return string(p.output)
}

// Expect waits for output that matches a regular expression and comes after the
// last match. It returns the submatches.
func (p *Process) Expect(pattern string) []string {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	for timeout, ended := time.After(patience), false; ; {
		unread := p.Output()[p.read:]
		if at := re.FindStringIndex(unread); at != nil {
			p.read += at[1]
			return re.FindStringSubmatch(unread)
		} else if ended {
			p.t.Fatalf("%s did not print %s", p.name, pattern)
		}
		select {
		case <-p.grew:
		case <-p.done:
			ended = true
		case <-timeout:
			ended = true
		}
	}
}

// Signal sends a signal.
func (p *Process) Signal(signal syscall.Signal) { _ = p.Process.Signal(signal) }

// Stop sends a signal and returns the exit code.
func (p *Process) Stop(signal syscall.Signal) int {
	p.t.Helper()
	p.Signal(signal)
	select {
	case <-p.done:
	case <-time.After(patience):
		p.t.Fatalf("%s did not end", p.name)
	}
	return p.ProcessState.ExitCode()
}

// Dial connects from the host to an address, which must not be a name.
func (h *Host) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = h.Inside(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Multicast returns an mDNS socket on one of the host's interfaces: the IPv4
// one if it has such an address.
func (h *Host) Multicast(link string) mdns.Socket {
	h.T.Helper()
	var sockets []mdns.Socket
	if err := h.Inside(func() error {
		ifaces, err := ifwatch.List()
		if i := slices.IndexFunc(ifaces, func(i ifwatch.Interface) bool { return i.Name == link }); i >= 0 {
			sockets, err = mdns.Listen(ifaces[i].Interface, ifaces[i].Addrs[:1])
		}
		return err
	}); err != nil || len(sockets) == 0 {
		h.T.Fatalf("%s: no multicast on %s: %v", h.Name, link, err)
	}
	h.T.Cleanup(func() { _ = sockets[0].Close() })
	return sockets[0]
}
