// Package simnet is for tests: a multicast link, devices and TCP connections
// in memory, so that hours of protocol run at once under testing/synctest.
package simnet

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/mdns"
)

// Room is the largest packet that needs no fragments.
const Room = 1452

// A Network is one link.
type Network struct {
	tb    testing.TB
	began time.Time

	mu      sync.Mutex
	sockets []*Socket
	hosts   byte
	loss    float64
	random  *rand.Rand
	log     []Sent
}

// Sent is a packet that crossed the link.
type Sent struct {
	At       time.Duration // since the network was made
	From, To netip.AddrPort
	Data     []byte
	// Msg is the packet as an independent parser reads it.
	Msg *dns.Msg
}

// NewNetwork returns a link without loss.
func NewNetwork(tb testing.TB) *Network {
	return &Network{tb: tb, began: time.Now(), random: rand.New(rand.NewPCG(1, 1))}
}

// SetLoss makes each receiver miss that share of packets.
func (n *Network) SetLoss(share float64, seed uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss, n.random = share, rand.New(rand.NewPCG(seed, seed))
}

// Socket attaches a host by one address family.
func (n *Network) Socket(ipv6 bool) *Socket {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hosts++
	addr := netip.AddrFrom4([4]byte{10, 255, 0, n.hosts})
	if ipv6 {
		addr = netip.AddrFrom16([16]byte{0xFE, 0x80, 15: n.hosts})
	}
	return n.attachLocked(addr)
}

// SocketAt attaches a host at an address of the caller's choice.
func (n *Network) SocketAt(addr netip.Addr) *Socket {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.attachLocked(addr)
}

func (n *Network) attachLocked(addr netip.Addr) *Socket {
	s := &Socket{network: n, Addr: netip.AddrPortFrom(addr, 5353), inbox: make(chan mdns.Packet, 4096), closed: make(chan struct{})}
	n.sockets = append(n.sockets, s)
	return s
}

// Link runs an IPv4 link on the network until the test ends.
func (n *Network) Link(limits mdns.Limits) *mdns.Link { return n.run(limits, n.Socket(false)) }

// DualStackLink is [Network.Link] with IPv6 too.
func (n *Network) DualStackLink(limits mdns.Limits) *mdns.Link {
	return n.run(limits, n.Socket(false), n.Socket(true))
}

func (n *Network) run(limits mdns.Limits, sockets ...mdns.Socket) *mdns.Link {
	link := mdns.NewLink(limits)
	link.Seed(*seed<<8 | uint64(n.hosts))
	ctx, stop := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- link.Run(ctx, sockets...) }()
	n.tb.Cleanup(func() {
		stop()
		if err := <-done; err != nil {
			n.tb.Errorf("link: %v", err)
		}
	})
	return link
}

// Inject delivers a packet to every socket of its source's family.
func (n *Network) Inject(packet mdns.Packet) { n.deliver(packet, netip.AddrPort{}) }

func (n *Network) deliver(packet mdns.Packet, to netip.AddrPort) {
	n.mu.Lock()
	defer n.mu.Unlock()
	msg := new(dns.Msg)
	_ = msg.Unpack(packet.Data) // some are malformed on purpose
	n.log = append(n.log, Sent{time.Since(n.began), packet.From, to, packet.Data, msg})
	for _, s := range n.sockets {
		isAddressed := s.IsIPv6() == packet.From.Addr().Is6() && (!to.IsValid() || to == s.Addr)
		if !isAddressed || s.Addr != packet.From && n.random.Float64() < n.loss {
			continue
		}
		select {
		case s.inbox <- packet:
		default:
		}
	}
}

// Take returns the packets since the last call that match.
func (n *Network) Take(match func(Sent) bool) []Sent {
	n.mu.Lock()
	defer n.mu.Unlock()
	log := n.log
	n.log = nil
	return slices.DeleteFunc(log, func(s Sent) bool { return !match(s) })
}

// Queries is [Network.Take] for queries.
func (n *Network) Queries() []Sent { return n.Take(func(s Sent) bool { return !s.Msg.Response }) }

// Responses is [Network.Take] for responses.
func (n *Network) Responses() []Sent { return n.Take(func(s Sent) bool { return s.Msg.Response }) }

// A Socket is an [mdns.Socket] in memory. It hears its own packets.
type Socket struct {
	Addr    netip.AddrPort
	network *Network
	inbox   chan mdns.Packet
	closed  chan struct{}
	once    sync.Once
}

// Receive implements [mdns.Socket].
func (s *Socket) Receive(buf []byte) (mdns.Packet, error) {
	select {
	case packet := <-s.inbox:
		packet.Data = buf[:copy(buf, packet.Data)]
		return packet, nil
	case <-s.closed:
		return mdns.Packet{}, net.ErrClosed
	}
}

// Send implements [mdns.Socket].
func (s *Socket) Send(data []byte, to netip.AddrPort) error {
	select {
	case <-s.closed:
		return net.ErrClosed
	default:
		s.network.deliver(mdns.Packet{Data: slices.Clone(data), From: s.Addr, Unicast: to.IsValid(), OnLink: true}, to)
		return nil
	}
}

// Room implements [mdns.Socket].
func (s *Socket) Room() int { return Room }

// IsIPv6 implements [mdns.Socket].
func (s *Socket) IsIPv6() bool { return s.Addr.Addr().Is6() }

// Close implements [mdns.Socket].
func (s *Socket) Close() error {
	s.once.Do(func() { close(s.closed) })
	return nil
}
