// Package upnp answers SSDP searches on one link for the devices of other domains,
// and announces them there. It forwards no packet: like a mirror, it subscribes as
// any client does, and publishes what it sees.
//
// A device here is the adverts that share a LOCATION.
package upnp

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Source has the devices. *bridge.Bridge is one.
type Source interface {
	catalog.Subscriber
	Demand(q wire.Question, client lookup.Client, asker netip.Addr)
}

// A Sender sends on the link for the device at an address. [*Sockets] is one.
type Sender interface {
	Send(data []byte, device netip.Addr, to netip.AddrPort) error
}

// Config says what a link is told.
type Config struct {
	Interface string
	// Subnets are the link's. Askers must be in one, and devices must not.
	Subnets []netip.Prefix
	// Lists are those of the SSDP types, in the domains that are shared.
	Lists []wire.Name
}

func (c Config) client() lookup.Client {
	return lookup.Client{Role: lookup.WholeLink, Purpose: lookup.Copy, Interface: c.Interface}
}

func (c Config) isOnLink(addr netip.Addr) bool {
	return slices.ContainsFunc(c.Subnets, func(subnet netip.Prefix) bool { return subnet.Contains(addr) })
}

// Stats has the number of devices, and counts since the start.
type Stats struct {
	Devices int
	// Searches were accepted. Throttled are those of them that were not answered in full.
	Searches, Throttled uint64
	// Ignored are malformed and oversized messages, and searches from off the link.
	Ignored                                uint64
	Responses, Alives, Byebyes, SendErrors uint64
}

// idle is how long to wait when nothing is due.
const idle = time.Hour

// A Publisher publishes on one link. One goroutine at a time may call Update, Stop and HandOver.
type Publisher struct {
	source   Source
	wake     chan struct{}
	quit     func()
	unfollow func()

	mu       sync.Mutex // guards all below; run holds it while it works
	config   Config
	sender   Sender // nil while the link is down
	stats    Stats
	services map[wire.Name]service // by folded name
	devices  []*device             // the oldest first
	// edition counts the changes to devices.
	edition int

	searches fair.Queue[*search]
	// answered are still open, for a device that turns up in time.
	answered  []*search
	replyPace pace

	byebyes    []*advert
	nextAlive  time.Time // none is due before
	noticePace pace
}

// Start returns a publisher, which is silent until [Publisher.Attach].
func Start(source Source, config Config) *Publisher {
	p := &Publisher{
		source: source, wake: make(chan struct{}, 1), unfollow: func() {},
		replyPace: pace{gap: replyGap, burst: replyBurst}, noticePace: pace{gap: noticeGap, burst: noticeBurst},
	}
	p.Update(config)
	p.quit = spawn(p.run)
	return p
}

// spawn returns a function that ends work and waits for it.
func spawn(work func(context.Context)) (end func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var working sync.WaitGroup
	working.Go(func() { work(ctx) })
	return func() {
		cancel()
		working.Wait()
	}
}

// Attach announces everything by a new sender. With nil, nothing is sent.
func (p *Publisher) Attach(sender Sender) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sender = sender
	for _, d := range p.devices {
		p.announceSoon(d.adverts...)
	}
	p.signal()
}

// Update applies a new configuration, or a change in the source's. Devices that are
// still shared stay as they are.
func (p *Publisher) Update(config Config) {
	services := catalog.Of(p.source, config.client())
	for _, list := range config.Lists {
		services.Browse(list)
	}
	known := services.Changes()
	p.unfollow() // only now, so that the source carries on unbroken

	p.mu.Lock()
	defer p.mu.Unlock()
	p.config, p.services = config, map[wire.Name]service{}
	p.apply(known)
	p.unfollow = spawn(func(ctx context.Context) {
		defer services.Close()
		for changed := range services.Settled(ctx) {
			if len(changed) > 0 {
				p.mu.Lock()
				p.apply(changed)
				p.mu.Unlock()
			}
		}
	})
}

// HandOver stops without a word, and leaves the devices to the next publisher.
func (p *Publisher) HandOver() {
	p.quit()
	p.unfollow()
}

// Stop says byebye for every device, for as long as ctx allows.
func (p *Publisher) Stop(ctx context.Context) {
	p.HandOver()
	p.mu.Lock()
	clear(p.services)
	p.apply(nil)
	p.noticePace.gap = replyGap // there are only a few seconds
	p.mu.Unlock()
	for wait := p.work(); wait < idle; wait = p.work() {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// Stats may be called at any time.
func (p *Publisher) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats := p.stats
	stats.Devices = len(p.devices)
	return stats
}

func (p *Publisher) signal() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func (p *Publisher) run(ctx context.Context) {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.wake:
		case <-timer.C:
		}
		timer.Reset(p.work())
	}
}

// work does all that is due, and returns the time until more is.
func (p *Publisher) work() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sender == nil {
		return idle
	}
	now := time.Now()
	return min(p.announce(now), p.answer(now))
}

func (p *Publisher) send(data []byte, device netip.Addr, to netip.AddrPort, count *uint64) {
	if err := p.sender.Send(data, device, to); err != nil {
		count = &p.stats.SendErrors
	}
	*count++
}
