package main

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/doctor"
	"github.com/sdproxy/sdproxy/internal/ifwatch"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

func newDoctor() *cobra.Command {
	var configured configFlags
	var trust trustFlags
	cmd := &cobra.Command{
		Use:   "doctor [DOMAIN]",
		Short: "Walk a client's path and name the first broken step",
		Long: "Walk the path that a client takes, and name the first broken step and its fix.\n" +
			"On the proxy's machine it takes the running proxy's configuration, and also\n" +
			"listens to the links. On any other machine, give the DOMAIN.",
		Example: "  sdproxy doctor --resolver 192.168.1.1",
		Args:    usageArgs(0, 1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			options := doctor.Options{Out: cmd.OutOrStdout()}
			if options.Client, err = trust.options(); err != nil {
				return err
			}
			if len(args) == 1 {
				if options.Domain, err = wire.ParseName(args[0]); err != nil {
					return err
				}
			}
			var names []wire.Name
			if len(args) == 1 {
				names = []wire.Name{options.Domain}
			}
			if !slices.ContainsFunc([]string{"config", "link", "share"}, cmd.Flags().Changed) {
				options.Running = runningProxy(cmd, names...)
			}
			if options.Running != nil {
				return examineRunning(cmd, options)
			}
			options.Config, options.Plan, err = configured.plan()
			if errors.Is(err, config.ErrNoLink) && len(args) == 0 {
				return errors.New("nothing to examine: no proxy runs on this machine; start one, or give a DOMAIN, --config, --link or --share")
			} else if err != nil && !errors.Is(err, config.ErrNoLink) {
				return err
			}
			if err == nil && len(options.Config.Shares) > 0 {
				// What is shared is hidden from this machine, but for the running proxy's sockets.
				options.Running = runningProxy(cmd, names...)
			}
			return doctor.Run(cmd.Context(), options)
		},
	}
	configured.register(cmd)
	trust.register(cmd)
	return cmd
}

func examineRunning(cmd *cobra.Command, options doctor.Options) error {
	ifaces, err := ifwatch.List()
	if err != nil {
		return err
	}
	options.Config = options.Running.Config.Config
	options.Plan = plan.Make(options.Config, ifaces)
	return doctor.Run(cmd.Context(), options)
}
