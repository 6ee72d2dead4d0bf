package main

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
)

func newReferenceConfig() *cobra.Command {
	return &cobra.Command{
		Use:   "reference-config",
		Short: "Print a commented configuration with every key",
		Args:  usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := io.WriteString(cmd.OutOrStdout(), config.Reference())
			return err
		},
	}
}
