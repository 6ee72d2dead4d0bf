//go:build linux

package main

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const neighbourOnLAN = "10.0.0.66"

func floodBrowses(h *home) func() string {
	conn := h.lanSocket()
	sent := h.repeat(100, func(int) error { return sendQuery(conn, mdnsGroup, localPrinters, dns.TypePTR) })
	return func() string { return fmt.Sprint(sent.Load(), " queries") }
}

func floodHosts(h *home) func() string {
	conn := h.lanSocket()
	sent := h.repeat(400, func(i int) error { return sendQuery(conn, mdnsGroup, fmt.Sprintf("absent%d.local.", i), dns.TypeA) })
	return func() string { return fmt.Sprint(sent.Load(), " queries") }
}

func floodNames(h *home) func() string {
	guests, addresses := h.addGuests(2)
	conns := []*net.UDPConn{h.socket(guests, addresses[0]), h.socket(guests, addresses[1])}
	proxy := netip.MustParseAddrPort(routerOnGuest + ":" + sharesDNSPort)
	sent := h.repeat(400*len(conns), func(i int) error {
		return sendQuery(conns[i%len(conns)], proxy, fmt.Sprintf("absent%d.%s", i, domain), dns.TypeA)
	})
	return func() string { return fmt.Sprint(sent.Load(), " queries") }
}

// fillSessions goes round the guests' places, and opens a session in each that
// has none. One guest fills up before the next begins, so that the last ones
// qualify for any room that is kept for addresses with few sessions.
func fillSessions(h *home) func() string {
	const perGuest = 64 // sessions_per_address
	guests, addresses := h.addGuests(6)
	isTaken := make([]atomic.Bool, len(addresses)*perGuest)
	var held, tried atomic.Int64
	h.repeat(200, func(i int) error {
		place := i % len(isTaken)
		if isTaken[place].Swap(true) {
			return nil
		}
		tried.Add(1)
		conn, err := dialFrom(guests, addresses[place/perGuest], routerOnGuest+":853")
		if err != nil {
			return err
		}
		go func() {
			defer isTaken[place].Store(false)
			defer conn.Close()
			session, err := subscribeToPrinters(conn)
			if err != nil {
				return
			}
			held.Add(1)
			defer held.Add(-1)
			_, _ = io.Copy(io.Discard, session) // until the proxy closes it, or ends
		}()
		return nil
	})
	return func() string { return fmt.Sprintf("%d sessions held after %d attempts", held.Load(), tried.Load()) }
}

func dialFrom(host *testnet.Host, from, to string) (conn net.Conn, err error) {
	dialer := net.Dialer{Timeout: quietWait, LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}
	err = host.Inside(func() error {
		conn, err = dialer.Dial("tcp", to)
		return err
	})
	return conn, err
}

func (h *home) addGuests(count int) (guests *testnet.Host, addresses []string) {
	var prefixes []string
	for i := range count {
		addresses = append(addresses, fmt.Sprint("10.0.9.", 10+i))
		prefixes = append(prefixes, addresses[i]+"/24")
	}
	return h.host("guests").Plug("guest", prefixes...), addresses
}

func (h *home) lanSocket() *net.UDPConn {
	return h.socket(h.host("neighbour").Plug("lan", neighbourOnLAN+"/24"), neighbourOnLAN)
}

func (h *home) socket(host *testnet.Host, address string) *net.UDPConn {
	conn, err := listenUDP(host, address)
	h.check(err)
	h.Cleanup(func() { _ = conn.Close() })
	return conn
}
