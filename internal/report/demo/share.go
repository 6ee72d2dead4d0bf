package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/wire"
)

// showShare shares only the printers, and finds that another service is no
// longer seen.
func (d *demo) showShare(ctx context.Context) error {
	const files = "_smb._tcp"
	office := d.devices[0]
	d.step("A file server joins the link. With no share, the client sees everything.")
	server, err := startDevice(d.loopback, "File Server "+d.tag, "files-"+d.tag, "192.0.2.20", service{files, 445, []string{""}})
	if err != nil {
		return err
	}
	d.devices = append(d.devices, server)
	if err := d.expectSight(ctx, server, files, seen); err != nil {
		return err
	}

	flag := d.loopback.Name + ":" + d.loopback.Name + "=printers"
	d.step("The proxy is told to share only printers, as by --share %s.\nOn a router that would be --share iot:guest=printers.", flag)
	share, err := config.ParseShare(flag)
	if err != nil {
		return err
	}
	shared := *d.config
	shared.Shares = []config.Share{share}
	if err := d.proxy.Reload(func() (*config.Config, error) { return &shared, nil }); err != nil {
		return err
	}
	if err := d.expectSight(ctx, office, serviceType, seen); err != nil {
		return err
	}
	return d.expectSight(ctx, server, files, hidden)
}

// A sight says whether the client can resolve a service.
type sight string

const (
	seen   sight = "seen"
	hidden sight = "hidden"
)

// expectSight asks until the answer is the wanted one, as a new device is silent
// while it probes (RFC 6762 §8.1).
func (d *demo) expectSight(ctx context.Context, of *device, kind string, want sight) error {
	const pause = 100 * time.Millisecond
	q := wire.Question{Name: wire.MustName(of.name + "." + kind + "." + domain), Type: dns.TypeSRV}
	for time.Since(d.began) < stepTimeout {
		records, err := d.browser.client.Query(ctx, q)
		if err != nil {
			return fmt.Errorf("look up %s: %w", of.name, err)
		}
		got := hidden
		if len(records) > 0 {
			got = seen
		}
		if got == want {
			fmt.Fprintf(d.out, "  %4.1f s  %-6s  %s  %s\n", time.Since(d.began).Seconds(), got, of.name, kind)
			return nil
		}
		time.Sleep(pause)
	}
	return fmt.Errorf("%s is not %s within %v", of.name, want, stepTimeout)
}
