package main

import (
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/report/demo"
)

func newDemo() *cobra.Command {
	var stay bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "See it work, on the loopback interface",
		Long: "Run the proxy, simulated devices, a client and a join on the loopback interface.\n" +
			"It needs no root, configuration or network, and fails if any step does.",
		Args: usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return demo.Run(cmd.Context(), cmd.OutOrStdout(), stay) },
	}
	cmd.Flags().BoolVar(&stay, "stay", false, "keep running afterwards, and print commands to try")
	return cmd
}
