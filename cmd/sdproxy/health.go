package main

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
)

func newHealth() *cobra.Command {
	var address string
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Exit with 0 if the running proxy is ready",
		Long:  "Ask the running proxy's /readyz, for a container that has no other tool.",
		Args:  usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if address == "" {
				address = config.Default().Listen.Status
				if cfg, err := config.Load(defaultConfigFile); err == nil {
					address = cfg.Listen.Status
				}
			}
			// One line of HTTP spares a router the whole client.
			const timeout = 3 * time.Second
			conn, err := (&net.Dialer{Timeout: timeout}).DialContext(cmd.Context(), "tcp", address)
			if err != nil {
				return fmt.Errorf("reach the status listener: %w; is the proxy running, with listen.status set?", err)
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(timeout))
			fmt.Fprint(conn, "GET /readyz HTTP/1.0\r\nHost: localhost\r\n\r\n")
			status, err := bufio.NewReader(conn).ReadString('\n')
			if err != nil {
				return fmt.Errorf("read from the status listener: %w", err)
			}
			if !strings.HasPrefix(status, "HTTP/1.0 200 ") {
				return fmt.Errorf("not ready: %q; no link is up, or the proxy is stopping", strings.TrimSpace(status))
			}
			fmt.Fprintln(cmd.OutOrStdout(), "ready")
			return nil
		},
	}
	cmd.Flags().StringVar(&address, "address", "", "the status listener's `HOST:PORT` (default: listen.status in "+defaultConfigFile+")")
	return cmd
}
