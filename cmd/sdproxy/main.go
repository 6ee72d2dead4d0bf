// Command sdproxy is a Discovery Proxy (RFC 8766) and its client.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/system/logging"
)

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the program at once
	if err := newRoot().ExecuteContext(ctx); err != nil {
		// The lines are our own: explain has escaped those of a peer.
		for line := range strings.Lines(err.Error()) {
			fmt.Fprintln(os.Stderr, logging.ErrorPrefix(os.Stderr)+"sdproxy:", escape.Unseen(strings.TrimSuffix(line, "\n")))
		}
		return 1
	}
	return 0
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "sdproxy",
		Short: "Find printers and other devices across subnets",
		Long: "sdproxy shows the printers, TVs and other devices of one network or VLAN on\n" +
			"another: as .local, by ordinary DNS, and by live DNS Push (RFC 8766, RFC 8765).",
		Version:       daemon.Version(),
		SilenceUsage:  true,
		SilenceErrors: true,

		PersistentPreRunE: checkNameArgs,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %q", err, cmd.CommandPath()+" --help")
	})
	root.Flags().Bool("version", false, "print the version") // without -v, which people take for verbose
	root.AddCommand(
		newServe(), newInvite(), newJoin(), newDemo(), newDevices(), newBrowse(), newWatch(), newReconfirm(), newCheck(), newDoctor(),
		newResolverConfig(), newFirewallConfig(), newDNSSEC(), newHealth(), newReferenceConfig(), newVersion(), newManual(),
	)
	addCompletions(root)
	return root
}

// usageArgs accepts from least to most arguments, and otherwise shows the usage.
func usageArgs(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("wrong number of arguments; usage: %s", cmd.UseLine())
		}
		return nil
	}
}
