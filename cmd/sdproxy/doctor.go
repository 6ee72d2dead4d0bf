package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/doctor"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/wire"
)

func newDoctor() *cobra.Command {
	var configured configFlags
	var trust trustFlags
	cmd := &cobra.Command{
		Use:   "doctor [DOMAIN]",
		Short: "Say why a network does not see a device",
		Long: "Say why a network does not see a device, and how to fix it.\n" +
			"On the proxy's machine it follows each share, mirror and join from end to end.\n" +
			"On any other, it looks by mDNS and DNS, and connects to the printers it finds.\n" +
			"It exits with 0 unless it finds a fault.",
		Example: "  sudo sdproxy doctor\n  sdproxy doctor iot.home.arpa --resolver 192.168.1.1",
		Args:    usageArgs(0, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			options := doctor.Options{Out: cmd.OutOrStdout()}
			options.Client, err = trust.options()
			if err != nil {
				return err
			}
			if len(args) == 1 {
				options.Domain, err = wire.ParseName(args[0])
				if err != nil {
					return err
				}
			}
			running, err := proxiesToExamine(cmd, options.Domain)
			if err != nil {
				return err
			}
			for _, p := range running {
				if p.IsJoin() {
					options.Joins = append(options.Joins, p)
				} else {
					options.Running = p
				}
			}
			// A running proxy need not have read the default file.
			isGiven := slices.ContainsFunc([]string{"config", "link", "share"}, cmd.Flags().Changed)
			if isGiven || options.Running == nil {
				options.Expected, err = configured.load()
				if err != nil && !errors.Is(err, config.ErrNoLink) {
					return err
				}
			}
			if !isGiven && servesNothing(options.Expected) {
				options.Expected = nil // the package's own file, on a client
			}
			return doctor.Run(cmd.Context(), options)
		},
	}
	configured.register(cmd)
	trust.register(cmd)
	return cmd
}

func servesNothing(cfg *config.Config) bool {
	return cfg == nil || len(cfg.Shares)+len(cfg.Joins)+len(cfg.Links)+len(plan.Make(cfg, nil).Bridge.Zones) == 0
}

// proxiesToExamine returns the proxy and the joins that run here, or the one that has domain.
func proxiesToExamine(cmd *cobra.Command, domain wire.Name) ([]*local.Proxy, error) {
	if !domain.IsRoot() {
		return slices.DeleteFunc(runningProxies(cmd), func(p *local.Proxy) bool { return !p.Serves(cmd.Context(), domain) }), nil
	}
	running, err := local.FindAll(cmd.Context())
	if err != nil && len(running) == 0 {
		return nil, fmt.Errorf("cannot examine the proxy: %w", err)
	} else if err != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "sdproxy: not examined:", err)
	}
	return running, nil
}
