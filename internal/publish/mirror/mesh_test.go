//go:build unix

package mirror_test

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A deafSocket hears what is put in its inbox, and what it sends is lost. Unlike
// a simnet.Network, it holds no memory that would count against the copies.
type deafSocket struct {
	ipv6  bool
	inbox chan []byte
}

func (s deafSocket) Send([]byte, netip.AddrPort) error { return nil }
func (s deafSocket) Room() int                         { return simnet.Room }
func (s deafSocket) IsIPv6() bool                      { return s.ipv6 }

func (s deafSocket) Close() error {
	close(s.inbox)
	return nil
}

func (s deafSocket) Receive([]byte) (mdns.Packet, error) {
	data, open := <-s.inbox
	if !open {
		return mdns.Packet{}, net.ErrClosed
	}
	return mdns.Packet{Data: data, From: phone, OnLink: true}, nil
}

// A mesh is dual-stack links whose printers each have a host of their own.
type mesh struct {
	links  []*mdns.Link
	zones  []mirror.Zone
	bridge *bridge.Bridge
}

func newMesh(b *testing.B, links, printers int) *mesh {
	m, copies := new(mesh), new(mdns.Copies)
	var zones []bridge.Zone
	var running sync.WaitGroup
	ctx, stop := context.WithCancel(context.Background())
	b.Cleanup(running.Wait)
	b.Cleanup(stop)
	for i := range links {
		link, socket := mdns.NewLink(mdns.Limits{}), deafSocket{inbox: make(chan []byte)}
		link.Recognise(copies, nil)
		running.Go(func() { _ = link.Run(ctx, socket, deafSocket{true, make(chan []byte)}) })
		for j := range printers {
			socket.inbox <- announcement(simnet.Printer(fmt.Sprintf("Printer-%d-%d", i, j), fmt.Sprintf("host-%d-%d", i, j), fmt.Sprintf("10.%d.0.%d", i, j+2)))
		}
		verifier := reconfirm.New(link, reconfirm.Options{})
		b.Cleanup(verifier.Close)
		domain := wire.MustName(fmt.Sprintf("vlan%d.home.arpa", i))
		zones = append(zones, bridge.Zone{Domain: domain, Source: bridge.LinkSource(link, verifier)})
		m.links, m.zones = append(m.links, link), append(m.zones, mirror.Zone{Domain: domain, HostDomain: domain})
	}
	m.bridge = bridge.New(bridge.Config{Self: bridge.Server{Name: wire.MustName(simnet.ServerName)}, Zones: zones})
	b.Cleanup(m.bridge.Close)
	return m
}

func announcement(records []wire.Record) []byte {
	msg := new(dns.Msg)
	msg.Response = true
	for _, r := range records {
		rr, _ := r.RR()
		msg.Answer = append(msg.Answer, rr)
	}
	data, _ := msg.Pack()
	return data
}

// start mirrors every link to every other.
func (m *mesh) start() (mirrors []*mirror.Mirror) {
	for i, own := range m.zones {
		config := mirror.Config{Own: own.Domain, Zones: m.zones}
		config.Client = lookup.Client{Role: lookup.WholeLink, Interface: fmt.Sprint("vlan", i)}
		for _, from := range m.zones {
			if from.Domain != own.Domain {
				config.Feeds = append(config.Feeds, mirror.Feed{From: from.Domain, Types: []string{"_ipp._tcp"}})
			}
		}
		mirrors = append(mirrors, mirror.Start(m.links[i], m.bridge, config))
	}
	return mirrors
}

// awaitSilence returns when the links have announced everything.
func (m *mesh) awaitSilence(b *testing.B) {
	var before uint64
	for began := time.Now(); time.Since(began) < 10*time.Minute; {
		time.Sleep(2 * second)
		var sent uint64
		for _, link := range m.links {
			sent += link.Stats().ResponsesSent
		}
		if sent > 0 && sent == before {
			return
		}
		before = sent
	}
	b.Fatalf("the links have not fallen silent, after %d responses", before)
}

func settledMemory() (stats runtime.MemStats) {
	runtime.GC()
	runtime.GC() // for what the first one's clean-ups let go of
	runtime.ReadMemStats(&stats)
	return stats
}

// BenchmarkMesh reports what a copy costs until it has been announced, and what
// it holds then. Run it with -benchtime 1x: the links' pace sets its length.
func BenchmarkMesh(b *testing.B) {
	const links = 50
	for _, printers := range []int{5, 20} {
		copies := links * (links - 1) * printers
		b.Run(fmt.Sprint("copies=", copies), func(b *testing.B) {
			for b.Loop() {
				m := newMesh(b, links, printers)
				before, began := settledMemory(), processorTime()
				mirrors := m.start()
				m.awaitSilence(b)
				took, after := processorTime()-began, settledMemory()
				b.ReportMetric(float64(took.Microseconds())/float64(copies), "cpu-µs/copy")
				b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/float64(copies), "live-B/copy")
				b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/float64(copies), "allocated-B/copy")
				var stopping sync.WaitGroup
				for _, each := range mirrors {
					if got := len(each.Copies()); got != copies/links {
						b.Errorf("a link has %d copies, want %d", got, copies/links)
					}
					stopping.Go(func() { each.Stop(context.Background()) })
				}
				stopping.Wait()
			}
		})
	}
}

func processorTime() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
