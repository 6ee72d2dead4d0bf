//go:build linux

package testnet

import (
	"net"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// A Listener notes which TCP service instances are announced on a link, and
// which get a goodbye. It sends nothing.
type Listener struct {
	mu       sync.Mutex
	listed   map[string]bool
	goodbyes int
}

// Listen starts a listener on one of the host's interfaces.
func (h *Host) Listen(link string) *Listener {
	h.T.Helper()
	l := &Listener{listed: map[string]bool{}}
	socket := h.Multicast(link)
	go func() {
		for buf := make([]byte, 9000); ; {
			packet, err := socket.Receive(buf)
			if err != nil {
				return
			}
			var msg dns.Msg
			if msg.Unpack(packet.Data) == nil && msg.Response {
				l.note(msg.Answer)
			}
		}
	}()
	return l
}

func (l *Listener) note(answers []dns.RR) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, rr := range answers {
		ptr, isPTR := rr.(*dns.PTR)
		switch {
		case !isPTR || !strings.HasSuffix(ptr.Hdr.Name, "._tcp.local."):
		case ptr.Hdr.Ttl == 0:
			delete(l.listed, ptr.Ptr)
			l.goodbyes++
		default:
			l.listed[ptr.Ptr] = true
		}
	}
}

// Listed returns how many instances were announced and have had no goodbye since.
func (l *Listener) Listed() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.listed)
}

// Goodbyes returns how many goodbyes for instances it has heard.
func (l *Listener) Goodbyes() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.goodbyes
}

// ListenUDP binds an IPv4 port, or any with 0, until the test ends.
func (h *Host) ListenUDP(port int) (conn *net.UDPConn) {
	h.T.Helper()
	err := h.Inside(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: port})
		return err
	})
	if err != nil {
		h.T.Fatalf("%v", err)
	}
	h.T.Cleanup(func() { _ = conn.Close() })
	return conn
}
