package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/doctor"
	"github.com/sdproxy/sdproxy/wire"
)

func newDoctor() *cobra.Command {
	var configured configFlags
	var trust trustFlags
	cmd := &cobra.Command{
		Use:   "doctor [DOMAIN]",
		Short: "Walk a client's path and name the first broken step",
		Long: "Walk the path that a client takes, and name the first broken step and its fix.\n" +
			"On the proxy's machine it reads the configuration and also listens to the\n" +
			"links. On any other machine, give the DOMAIN.",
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
			options.Config, options.Plan, err = configured.plan()
			if errors.Is(err, config.ErrNoLink) && len(args) == 0 {
				return errors.New("nothing to examine: give a DOMAIN, --config or --link")
			} else if err != nil && !errors.Is(err, config.ErrNoLink) {
				return err
			}
			return doctor.Run(cmd.Context(), options)
		},
	}
	configured.register(cmd)
	trust.register(cmd)
	return cmd
}
