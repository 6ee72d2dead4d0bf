// Package demo shows the proxy at work on the loopback interface: the real
// daemon, the real client, and simulated devices that speak real multicast.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	serviceType = "_ipp._tcp"
	domain      = "demo.home.arpa"
	stepTimeout = 10 * time.Second
)

type demo struct {
	out      io.Writer
	loopback ifwatch.Interface
	tag      string // keeps the names of two demos on one machine apart
	config   *config.Config
	proxy    *daemon.Daemon
	browser  *browser
	devices  []*device
	began    time.Time // of the present step
}

// Run plays the demo. With stay it then goes on until ctx ends.
func Run(ctx context.Context, out io.Writer, stay bool) error {
	d := &demo{out: out, tag: fmt.Sprintf("%04X", rand.N(1<<16))}
	stateDir, err := os.MkdirTemp("", "sdproxy-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(stateDir)
	if err := d.startProxy(stateDir); err != nil {
		return err
	}
	defer d.proxy.Stop(context.WithoutCancel(ctx))
	defer func() {
		for _, p := range d.devices {
			p.switchOff()
		}
	}()

	if err := d.startClient(ctx); err != nil {
		return err
	}
	defer d.browser.close()
	if err := d.play(ctx); err != nil {
		return err
	}
	if err := d.showShare(ctx); err != nil {
		return err
	}
	if err := d.showJoin(ctx); err != nil {
		return err
	}
	fmt.Fprintln(out, "\nAll steps worked.")
	if stay {
		d.suggest()
		for {
			select {
			case <-ctx.Done():
				return nil
			case <-d.browser.events:
			}
		}
	}
	return nil
}

func (d *demo) startProxy(stateDir string) error {
	ifaces, err := ifwatch.List()
	if err != nil {
		return err
	}
	i := slices.IndexFunc(ifaces, func(i ifwatch.Interface) bool { return i.Flags&net.FlagLoopback != 0 && i.IsUp() })
	if i < 0 {
		return errors.New(`the loopback interface is down; bring it up with "ip link set lo up"`)
	}
	d.loopback = ifaces[i]
	cfg := config.Default()
	cfg.StateDir = stateDir
	cfg.Listen = config.Listen{DNS: []string{"127.0.0.1:0"}, TLS: []string{"127.0.0.1:0"}, Status: "127.0.0.1:0"}
	cfg.Links = []config.Link{{Interface: d.loopback.Name, Domain: wire.MustName(domain)}}
	d.config = cfg
	d.proxy, err = daemon.Start(cfg, zerolog.Nop(), daemon.Private)
	if err != nil {
		return err
	}
	addrs := d.proxy.Addrs()
	fmt.Fprintf(d.out, "The proxy serves the link %s as %s: DNS on %v, DNS Push on %v.\n", d.loopback.Name, domain, addrs.DNS, addrs.TLS)
	return nil
}

func (d *demo) startClient(ctx context.Context) (err error) {
	options := pushclient.Options{Resolvers: []string{d.proxy.Addrs().DNS.String()}, Pins: []string{d.proxy.State().Pin()}, NoPolling: true}
	d.browser, err = startBrowser(ctx, options, wire.MustName(serviceType+"."+domain))
	if err != nil {
		return err
	}
	fmt.Fprintln(d.out, "A client finds it by DNS, checks its key and subscribes to printers.")
	return nil
}

func (d *demo) play(ctx context.Context) error {
	for i, room := range []string{"Office", "Kitchen", "Garage"} {
		d.step("The %s printer is switched on.", room)
		p, err := startPrinter(d.loopback, room+" Printer "+d.tag, strings.ToLower(room+"-"+d.tag), fmt.Sprint("192.0.2.", 10+i), "Demo Laser")
		if err != nil {
			return err
		}
		d.devices = append(d.devices, p)
		if err := d.expect(ctx, d.browser, pushclient.ServiceAdded, p); err != nil {
			return err
		}
	}
	kitchen, garage := d.devices[1], d.devices[2]

	d.step("The Kitchen printer is switched off, and says goodbye.")
	kitchen.switchOff()
	if err := d.expect(ctx, d.browser, pushclient.ServiceRemoved, kitchen); err != nil {
		return err
	}

	d.step("The Garage printer loses power, and says nothing. The client cannot reach it\nand sends RECONFIRM, so the proxy asks the link afresh.")
	garage.unplug()
	stale, err := d.browser.client.Query(ctx, wire.Question{Name: wire.MustName(garage.name + "." + serviceType + "." + domain), Type: dns.TypeSRV})
	if err != nil || len(stale) != 1 {
		return fmt.Errorf("look up the Garage printer: %w", cmp.Or(err, errors.New("no SRV record")))
	}
	if err := d.browser.client.Reconfirm(ctx, stale[0]); err != nil {
		return fmt.Errorf("send RECONFIRM: %w", err)
	}
	return d.expect(ctx, d.browser, pushclient.ServiceRemoved, garage)
}

func (d *demo) step(format string, args ...any) {
	d.began = time.Now()
	fmt.Fprintf(d.out, "\n"+format+"\n", args...)
}

// expect waits for b to see something happen to p, and nothing to the
// other printers.
func (d *demo) expect(ctx context.Context, b *browser, kind pushclient.BrowseKind, p *device) error {
	for timeout := time.After(stepTimeout); ; {
		select {
		case err := <-b.ended:
			if ctx.Err() != nil {
				return errors.New("interrupted")
			}
			return fmt.Errorf("browse for printers: %w", err)
		case <-timeout:
			return fmt.Errorf("no %q for %s within %v; does a firewall drop multicast on %s?", kind, p.name, stepTimeout, d.loopback.Name)
		case e := <-b.events:
			if !strings.HasSuffix(e.Service.Instance, d.tag) {
				continue // a new state, or a real service on this machine
			}
			fmt.Fprintf(d.out, "  %4.1f s  %v\n", time.Since(d.began).Seconds(), e)
			if e.Service.Instance == p.name && e.Kind == kind {
				return nil
			} else if e.Kind != pushclient.ServiceChanged {
				return fmt.Errorf("expected %q for %s, not %q for %s", kind, p.name, e.Kind, e.Service.Instance)
			}
		}
	}
}

func (d *demo) suggest() {
	addrs := d.proxy.Addrs()
	fmt.Fprintf(d.out, `
The Office printer is still on. Try these, and press Ctrl-C here to finish.

  dig @%v -p %d %s.%s PTR
  go run ./cmd/sdproxy browse %s %s --server %v --pin %s

The status page is at http://%v/
`, addrs.DNS.Addr(), addrs.DNS.Port(), serviceType, domain, serviceType, domain, addrs.TLS, d.proxy.State().Pin(), addrs.Status)
}
