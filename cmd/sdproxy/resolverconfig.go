package main

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/internal/report/snippet"
)

func newResolverConfig() *cobra.Command {
	var flags configFlags
	var address string
	var options snippet.Options
	cmd := &cobra.Command{
		Use:   "resolver-config " + strings.Join(snippet.Resolvers(), "|"),
		Short: "Print what your resolver needs in order to reach the proxy",
		Long: "Print the lines that make a resolver send every zone of the configuration to\n" +
			"the proxy: for dnsmasq, Unbound, PowerDNS Recursor, Knot Resolver,\n" +
			"systemd-resolved, Pi-hole or AdGuard Home, or the delegation records for BIND.\n" +
			"A note names each remote whose domain is left to its own proxy.",
		Example:   "  sdproxy resolver-config dnsmasq > /etc/dnsmasq.d/sdproxy.conf",
		Args:      usageArgs(1, 1),
		ValidArgs: snippet.Resolvers(),
		RunE: func(cmd *cobra.Command, args []string) error {
			cfg, p, err := flags.plan()
			if err != nil {
				return err
			}
			options.Signer = func() (*dnssec.Signer, error) { return daemon.LoadSigner(cfg) }
			options.Target, err = parseTarget(address, cfg)
			if err != nil {
				return err
			}
			result, err := snippet.For(args[0], cfg, p, options)
			if err != nil {
				return err
			}
			return printSnippet(cmd, result)
		},
	}
	flags.register(cmd)
	cmd.Flags().StringVar(&address, "address", "", "`ADDRESS[:PORT]` at which the resolver reaches the proxy (default: from listen.dns)")
	cmd.Flags().BoolVar(&options.ClientSubnet, "client-subnet", false, "have dnsmasq or Pi-hole name each client, for rules; its other upstream servers are told too")
	cmd.Flags().BoolVar(&options.Anchors, "anchors", false, "print the second file, of DNSSEC trust anchors, for bind, powerdns or systemd-resolved")
	return cmd
}

// parseTarget reads --address. It returns the zero value if there is none.
func parseTarget(address string, cfg *config.Config) (netip.AddrPort, error) {
	if addr, err := netip.ParseAddr(address); err == nil {
		return netip.AddrPortFrom(addr, defaultPort(cfg)), nil
	}
	target, err := netip.ParseAddrPort(address)
	if err != nil && address != "" {
		return target, fmt.Errorf(`--address %q: write one like "192.168.1.1" or "127.0.0.1:5300"`, address)
	}
	return target, nil
}

// defaultPort returns the port for an --address that has none.
func defaultPort(cfg *config.Config) uint16 {
	if cfg.HasOnlyShares() && len(cfg.Listen.DNS) > 0 {
		return plan.Port(cfg.Listen.DNS[0])
	}
	return 53
}
