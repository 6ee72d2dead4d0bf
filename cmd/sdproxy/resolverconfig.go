package main

import (
	"fmt"
	"io"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/snippet"
)

func newResolverConfig() *cobra.Command {
	var flags configFlags
	var address string
	var clientSubnet bool
	cmd := &cobra.Command{
		Use:   "resolver-config dnsmasq|unbound|bind",
		Short: "Print what your resolver needs in order to reach the proxy",
		Long: "Print a snippet for dnsmasq or Unbound, or the delegation records for a parent\n" +
			"zone in BIND, that covers every zone of the configuration.",
		Example:   "  sdproxy resolver-config dnsmasq > /etc/dnsmasq.d/sdproxy.conf",
		Args:      usageArgs(1, 1),
		ValidArgs: []string{"dnsmasq", "unbound", "bind"},
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, p, err := flags.plan()
			if err != nil {
				return err
			}
			options := snippet.Options{ClientSubnet: clientSubnet}
			if addr, err := netip.ParseAddr(address); err == nil {
				options.Target = netip.AddrPortFrom(addr, defaultPort(cfg))
			} else if options.Target, err = netip.ParseAddrPort(address); err != nil && address != "" {
				return fmt.Errorf(`--address %q: write one like "192.168.1.1" or "127.0.0.1:5300"`, address)
			}
			text, err := snippet.For(args[0], cfg, p, options)
			if err != nil {
				return err
			}
			if note := snippet.Note(cfg, p, options); note != "" {
				fmt.Fprintln(cmd.ErrOrStderr(), "note:", note)
			}
			_, err = io.WriteString(cmd.OutOrStdout(), text)
			return err
		},
	}
	flags.register(cmd)
	cmd.Flags().StringVar(&address, "address", "", "`ADDRESS[:PORT]` at which the resolver reaches the proxy (default: from listen.dns)")
	cmd.Flags().BoolVar(&clientSubnet, "client-subnet", false, "have dnsmasq name each client, for rules; its other upstream servers are told too")
	return cmd
}

// defaultPort returns the port for an --address that has none.
func defaultPort(cfg *config.Config) uint16 {
	if cfg.HasOnlyShares() && len(cfg.Listen.DNS) > 0 {
		return plan.Port(cfg.Listen.DNS[0])
	}
	return 53
}
