package demo

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// showJoin has a second proxy join the first, and lists the printers through it.
// Copies in .local need an interface of their own, so the client uses DNS Push.
func (d *demo) showJoin(ctx context.Context) error {
	invitation := config.Invitation{Server: d.proxy.Addrs().TLS.String(), Pin: d.proxy.State().Pin()}
	join := config.Join{Invitation: invitation, Name: "parents", To: config.Interfaces{d.loopback.Name}}
	d.step("A second proxy joins the first, as a laptop or another home would over a VPN:\n  sdproxy join '%v' --as %s\nIts client is shown the printers that the first shares.", invitation, join.Name)
	cfg := config.Default()
	cfg.StateDir = filepath.Join(d.config.StateDir, "second")
	cfg.Listen = config.Listen{TLS: []string{"127.0.0.1:0"}}
	cfg.Joins = []config.Join{join}
	second, err := daemon.Start(cfg, zerolog.Nop(), daemon.Private)
	if err != nil {
		return fmt.Errorf("start the second proxy: %w", err)
	}
	defer second.Stop(context.WithoutCancel(ctx))

	options := pushclient.Options{Server: second.Addrs().TLS.String(), Pins: []string{second.State().Pin()}, NoPolling: true}
	b, err := startBrowser(ctx, options, wire.MustName(serviceType+"."+join.Domain().String()))
	if err != nil {
		return err
	}
	defer b.close()
	return d.expect(ctx, b, pushclient.ServiceAdded, d.devices[0])
}
