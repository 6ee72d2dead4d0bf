//go:build linux

package main

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// What a print dialogue holds open. One question has no answer.
var dialogue = []wire.Question{
	{Name: wire.MustName(printers), Type: dns.TypePTR},
	{Name: wire.MustName("_ipps._tcp." + domain), Type: dns.TypePTR},
	{Name: wire.MustName(office), Type: dns.TypeSRV},
	{Name: wire.MustName(office), Type: dns.TypeTXT},
	{Name: wire.MustName("printer." + domain), Type: dns.TypeA},
}

const (
	// multicastWindow ends between the queries at 15 s and at 31 s.
	multicastWindow = 25 * time.Second
	quietWindow     = 10 * time.Second
	handshakers     = 64
	fanOutRounds    = 21
	cacheFlush      = 1 << 15
)

// A changer announces one more printer each time.
type changer struct {
	*rig
	socket mdns.Socket
	serial int
}

// timeChange returns the time from an announcement to its last PUSH, and that PUSH.
func (d *changer) timeChange(c *crowd) (time.Duration, []byte) {
	d.serial++
	announcement := dns.Msg{MsgHdr: dns.MsgHdr{Response: true, Authoritative: true}, Compress: true}
	for _, record := range simnet.Printer(fmt.Sprintf("Queue%04d", d.serial), "printer", deviceAddress) {
		rr, err := record.RR()
		d.check(err)
		if record.Type != dns.TypePTR {
			rr.Header().Class |= cacheFlush
		}
		announcement.Answer = append(announcement.Answer, rr)
	}
	packet, err := announcement.Pack()
	d.check(err)
	return c.await(c.size(), func() { d.check(d.socket.Send(packet, netip.AddrPort{})) })
}

// timeBare is timeChange for the reference.
func (r *rig) timeBare(c *crowd, trigger net.Conn, push []byte) time.Duration {
	frame := dso.AppendFrame(nil, push)
	took, _ := c.await(c.size(), func() { _, _ = trigger.Write(frame) })
	return took
}

func latency(r *rig) {
	const changes, pause = 501, 5 * time.Millisecond
	printer, listener := r.printer(), r.devices.Multicast("iot")
	sent, proxy := count(listener, routerOnIoT), r.startProxy("iot")
	time.Sleep(quietWindow)
	resident, _ := proxy.memory()
	report("idle", "%.1f MiB resident, %d multicast packets in %v", resident/1024, sent.packets.Load(), quietWindow)

	c := r.newCrowd("853")
	c.join(1, 1, dialogue)
	time.Sleep(multicastWindow)
	report("multicast for 1 session", "%d packets in %v", sent.packets.Load(), multicastWindow)

	// Their reading would compete with the proxy for a processor.
	printer.Unplug()
	r.check(listener.Close())
	device := &changer{rig: r, socket: r.devices.Multicast("iot")}
	_, bare, trigger := r.startBareTLS()
	bare.join(1, 1, dialogue)
	var times, bareTimes []time.Duration
	for range changes {
		time.Sleep(pause)
		took, push := device.timeChange(c)
		time.Sleep(pause)
		times, bareTimes = append(times, took), append(bareTimes, r.timeBare(bare, trigger, push))
	}
	slices.Sort(times)
	report("announcement to PUSH", "median %.2f ms, 99%% %.2f ms; bare loop %.2f ms", ms(median(times)), ms(times[changes*99/100]), ms(median(bareTimes)))
}

func manySessions(r *rig) {
	r.printer()
	device, sent := &changer{rig: r, socket: r.devices.Multicast("iot")}, count(r.devices.Multicast("iot"), routerOnIoT)
	proxy := r.startProxy("iot")
	empty, _ := proxy.memory()
	c, began := r.newCrowd("853"), time.Now()
	c.join(r.sessions, handshakers, dialogue)
	c.settle(r.sessions * len(dialogue))
	report("held", "%d subscriptions; %d of %d sessions lost", c.accepted.Load(), c.lost.Load(), r.sessions)
	// On a slow machine the multicast window is over by now, and the collection
	// that follows a burst is still to come.
	time.Sleep(max(quietWindow, multicastWindow-time.Since(began)))
	report(fmt.Sprintf("multicast for %d sessions", r.sessions), "%d packets in %v", sent.packets.Load(), time.Since(began).Round(time.Second))
	report("CPU while idle", "%.2f%%", 100*proxy.cpuOver(quietWindow).Seconds()/quietWindow.Seconds())

	var push []byte
	fanOut := func() time.Duration {
		return medianOfRounds(func() (took time.Duration) {
			took, push = device.timeChange(c)
			return took
		})
	}
	toAll := fanOut()
	resident, peak := proxy.memory()
	report("memory of a session", "%.1f KiB resident, %.1f at the peak", (resident-empty)/float64(r.sessions), (peak-empty)/float64(r.sessions))

	proxy.Stop(syscall.SIGTERM)
	c.leave()
	proxy, c = r.startProxy("iot"), r.newCrowd("853")
	rushed := c.join(r.sessions, r.sessions, dialogue)
	c.settle(r.sessions * len(dialogue))
	report("all at once after a restart", "%d subscriptions in %.1f s; %d sessions lost", c.accepted.Load(), rushed.Seconds(), c.lost.Load())

	proxy.Stop(syscall.SIGTERM)
	c.leave()
	proxy, c = r.startProxy("iot"), r.newCrowd("853")
	c.join(r.sessions/10, handshakers, dialogue)
	c.settle(r.sessions / 10 * len(dialogue))
	toTenth := fanOut()
	proxy.Stop(syscall.SIGTERM)
	c.leave()

	bareToTenth, bareToAll := r.bareFanOut(r.sessions/10, push), r.bareFanOut(r.sessions, push)
	const compared = "%.1f ms, bare loop %.1f ms, ratio %.2f"
	report(fmt.Sprintf("one change to %d sessions", r.sessions/10), compared, ms(toTenth), ms(bareToTenth), ms(toTenth)/ms(bareToTenth))
	report(fmt.Sprintf("one change to %d sessions", r.sessions), compared, ms(toAll), ms(bareToAll), ms(toAll)/ms(bareToAll))

}

// bareFanOut measures the reference with the same clients and the same bytes.
func (r *rig) bareFanOut(sessions int, push []byte) time.Duration {
	reference, c, trigger := r.startBareTLS()
	defer reference.Stop(syscall.SIGKILL)
	defer c.leave()
	c.join(sessions, handshakers, dialogue)
	c.settle(sessions * len(dialogue))
	return medianOfRounds(func() time.Duration { return r.timeBare(c, trigger, push) })
}

func (r *rig) startBareTLS() (reference server, c *crowd, trigger net.Conn) {
	trigger, err := r.clients.Dial(context.Background(), "udp", routerAddress+":"+triggerPort)
	r.check(err)
	r.Cleanup(func() { _ = trigger.Close() })
	return r.startReference("tls"), r.newCrowd(barePort), trigger
}

func medianOfRounds(round func() time.Duration) time.Duration {
	times := make([]time.Duration, fanOutRounds)
	for i := range times {
		times[i] = round()
		time.Sleep(50 * time.Millisecond)
	}
	return median(times)
}
