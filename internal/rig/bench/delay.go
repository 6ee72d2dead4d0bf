//go:build linux

package main

import (
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// A slowPath carries a WireGuard tunnel's datagrams, late. It stands in for
// netem, which not every kernel has.
type slowPath struct {
	delay time.Duration // each way
	isCut atomic.Bool   // drops everything
	// bytes are those of both directions, with their IPv4 and UDP headers.
	bytes, packets atomic.Int64
}

// A pathEnd is where one end of the tunnel meets the path.
type pathEnd struct {
	conn   *net.UDPConn
	tunnel netip.AddrPort
}

// openPathEnd listens on an address of host for the tunnel's end at another.
func (s *scope) openPathEnd(host *testnet.Host, address, tunnel string) pathEnd {
	end := pathEnd{tunnel: netip.MustParseAddrPort(tunnel + ":" + testnet.WireGuardPort)}
	s.check(host.Inside(func() (err error) {
		end.conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address+":"+testnet.WireGuardPort)))
		return err
	}))
	s.Cleanup(func() { _ = end.conn.Close() })
	s.check(end.conn.SetReadBuffer(1 << 20))
	return end
}

// carry keeps the datagrams in order, and returns when from is closed.
func (p *slowPath) carry(from, to pathEnd) {
	const headers, capacity = 28, 4096
	type datagram struct {
		data []byte
		due  time.Time
	}
	underWay := make(chan datagram, capacity)
	defer close(underWay)
	go func() {
		for d := range underWay {
			time.Sleep(time.Until(d.due))
			_, _ = to.conn.WriteToUDPAddrPort(d.data, to.tunnel) // a loss, as on any path
		}
	}()
	for {
		buf := make([]byte, 1500)
		size, err := from.conn.Read(buf)
		if err != nil {
			return
		}
		if p.isCut.Load() {
			continue
		}
		p.packets.Add(1)
		p.bytes.Add(int64(headers + size))
		underWay <- datagram{buf[:size], time.Now().Add(p.delay)}
	}
}
