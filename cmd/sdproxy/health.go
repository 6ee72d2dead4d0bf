package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/local"
)

func newHealth() *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Exit with 0 if the running proxy is ready",
		Long:  "Ask the running proxy's /readyz, for a container that has no other tool.",
		Args:  usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := local.Get(cmd.Context(), statusDialer(cmd.Context(), address), "/readyz")
			if status, answered := errors.AsType[local.StatusError](err); answered {
				return fmt.Errorf("not ready: %w; no link is up, or the proxy is stopping", status)
			} else if err != nil {
				return fmt.Errorf("reach the status listener: %w; is the proxy running, with listen.status set?", err)
			}
			fmt.Fprintln(cmd.OutOrStdout(), "ready")
			return nil
		},
	}
	cmd.Flags().StringVar(&address, "address", "", "the status listener's `HOST:PORT` (default: $SDPROXY_LISTEN_STATUS, or else the proxy on this machine)")
	return cmd
}

func statusDialer(ctx context.Context, address string) local.Dialer {
	if address != "" {
		return local.TCP(address)
	}
	// Containers on the host's network may each have a proxy. This names our own.
	if own := statusOption.listener(nil); own != nil && len(own.Addresses) == 1 && plan.Port(own.Addresses[0]) != 0 {
		return local.TCP(own.Addresses[0])
	}
	if running, err := local.Find(ctx); err == nil {
		return running.DialStatus
	}
	cfg, err := config.Load(defaultConfigFile)
	if err != nil {
		cfg = config.Default()
	}
	return local.TCP(cfg.Listen.Status)
}
