package main

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/wire"
)

func newDNSSEC() *cobra.Command {
	var flags configFlags
	cmd := &cobra.Command{
		Use:   "dnssec",
		Short: "Print the DS records of the zones and the proxy's TLSA record",
		Long: "Print a DS record for each zone, to go into its parent, and the TLSA record\n" +
			"of the DNS Push server. Keys that do not exist yet are generated.",
		Args: usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, p, err := flags.plan()
			if err != nil {
				return err
			}
			if !cfg.DNSSEC.Enabled {
				return errors.New("the zones are not signed, and a DS record would make them fail; set enabled = true under [dnssec]")
			}
			signer, err := daemon.LoadSigner(cfg)
			if err != nil {
				return err
			}
			for _, z := range p.Bridge.Served() {
				if z.IsServer {
					fmt.Fprint(cmd.OutOrStdout(), "; only if this name is delegated too: ")
				} else if !z.Remote.IsRoot() {
					fmt.Fprint(cmd.OutOrStdout(), "; only if this domain is delegated here, and not to its own proxy: ")
				}
				fmt.Fprintln(cmd.OutOrStdout(), signer.DS(z.Apex))
			}
			if p.Bridge.Self.PushPort == 0 {
				return nil
			}
			cert, err := daemon.LoadCertificate(cfg, p, zerolog.Nop())
			if err != nil {
				return err
			}
			owner, err := cfg.Hostname.Child(fmt.Sprint("_", p.Bridge.Self.PushPort), "_tcp")
			if err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), wire.Record{Name: owner, Type: dns.TypeTLSA, TTL: 3600, Data: dnssec.TLSA(cert.Get().Leaf)})
			return nil
		},
	}
	flags.register(cmd)
	return cmd
}
