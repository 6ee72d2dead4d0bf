package main

import (
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/report/snippet"
)

func newFirewallConfig() *cobra.Command {
	var flags configFlags
	cmd := &cobra.Command{
		Use:   "firewall-config",
		Short: "Print what your nftables firewall needs",
		Long: "Print the nftables rules that let in what the proxy itself must hear. With a\n" +
			"[firewall] table, also print the sets that shares with \"open\" fill, and the\n" +
			"rules that forward what is in them. Nothing is changed.\n\n" +
			"Add the text to the end of a ruleset whose chains are called input and\n" +
			"forward, or copy its lines into your own chains.",
		Example: "  sdproxy firewall-config | sudo tee -a /etc/nftables.conf",
		Args:    usageArgs(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, p, err := flags.plan()
			if err != nil {
				return err
			}
			return printSnippet(cmd, snippet.Firewall(cfg, p))
		},
	}
	flags.register(cmd)
	return cmd
}

func printSnippet(cmd *cobra.Command, s snippet.Snippet) error {
	for _, note := range s.Notes {
		fmt.Fprintln(cmd.ErrOrStderr(), "note:", note)
	}
	_, err := io.WriteString(cmd.OutOrStdout(), s.Text)
	return err
}
