package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/system/logging"
)

func newJoin() *cobra.Command {
	var join config.Join
	var keepNames bool
	var services []string
	var logFormat logging.Format
	cmd := &cobra.Command{
		Use:   "join INVITATION",
		Short: "Show the devices that another proxy shares with this machine",
		Long: "Show the devices that another proxy shares with this machine, until stopped.\n" +
			"\"sdproxy invite\" prints the invitation on the other machine.\n\n" +
			"Without --to, this machine's programs see the devices, and no network does.\n" +
			"It listens on no DNS port, and can run beside \"sdproxy serve\". While the other\n" +
			"proxy cannot be reached, it waits.",
		Example: "  sudo sdproxy join 'sdproxy://10.8.0.1:853?pin=sha256/...'\n" +
			"  sudo sdproxy join 'sdproxy://10.8.0.1:853?pin=sha256/...' --as parents --to lan",
		Args:              usageArgs(1, 1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			join.Invitation, err = config.ParseInvitation(args[0])
			if err != nil {
				return err
			}
			if cmd.Flags().Changed("keep-names") {
				join.KeepNames = &keepNames
			}
			for _, word := range services {
				var service config.Service
				if err := service.UnmarshalText([]byte(word)); err != nil {
					return fmt.Errorf("--services: %w", err)
				}
				join.Services = append(join.Services, service)
			}
			off := &config.ListenFlag{}
			cfg, err := config.Flags{Joins: []config.Join{join}, DNS: off, TLS: off, Status: off}.Load("")
			if err != nil {
				return err
			}
			load := func() (*config.Config, error) { return cfg, nil }
			return runDaemon(cmd.Context(), load, logFormat, daemon.Beside("join-"+cfg.Joins[0].Name))
		},
	}
	cmd.Flags().StringVar(&join.Name, "as", "", "add `NAME` to each device's name, as in \"Printer (parents)\" (default: the invitation's address)")
	cmd.Flags().StringSliceVar((*[]string)(&join.To), "to", nil, "show the devices to the network on `INTERFACE`; may be repeated")
	cmd.Flags().StringSliceVar(&services, "services", nil, "show these types and sets of `SERVICES`, such as all,dlna (default: all, which leaves out SSDP)")
	cmd.Flags().BoolVar(&keepNames, "keep-names", false, "add no suffix unless a name clashes, as is usual without --to")
	registerLogFormat(cmd, &logFormat)
	return cmd
}
