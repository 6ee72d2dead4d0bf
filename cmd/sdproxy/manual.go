package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sdproxy/sdproxy/config"
)

// newManual writes roff itself, because cobra's generator would put a Markdown
// parser and a YAML library into every router.
func newManual() *cobra.Command {
	return &cobra.Command{
		Use:    "manual DIR",
		Short:  "Write the manual pages",
		Hidden: true,
		Args:   usageArgs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			pages := map[string]string{"sdproxy.1": commandPage(cmd.Root()), "sdproxy.toml.5": configPage(config.Reference())}
			for _, sub := range subcommands(cmd.Root()) {
				pages[pageName(sub)+".1"] = commandPage(sub)
			}
			for name, page := range pages {
				if err := os.WriteFile(filepath.Join(args[0], name), []byte(page), 0o644); err != nil { //nolint:gosec // for all to read
					return err
				}
			}
			return nil
		},
	}
}

func subcommands(cmd *cobra.Command) (shown []*cobra.Command) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			shown = append(shown, sub)
		}
	}
	return shown
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func pageHeader(name string, section int, summary string) string {
	return fmt.Sprintf(".TH %s %d \"\" sdproxy\n.nh\n.ad l\n.SH NAME\n%s \\- %s\n", strings.ToUpper(name), section, name, roff(summary))
}

func commandPage(cmd *cobra.Command) string {
	var page strings.Builder
	page.WriteString(pageHeader(pageName(cmd), 1, cmd.Short))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n%s\n.SH DESCRIPTION\n%s\n", synopsis(cmd), roff(cmp.Or(cmd.Long, cmd.Short)))
	if cmd.HasAvailableSubCommands() {
		page.WriteString(".SH COMMANDS\n")
	}
	for _, sub := range subcommands(cmd) {
		fmt.Fprintf(&page, ".TP\n.B %s\n%s\n", roff(sub.Name()), roff(sub.Short))
	}
	if cmd.HasAvailableLocalFlags() {
		page.WriteString(".SH OPTIONS\n")
	}
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(f)
		fmt.Fprintf(&page, ".TP\n\\fB\\-\\-%s\\fR %s\n%s\n", roff(f.Name), roff(value), roff(usage))
	})
	if cmd.Example != "" {
		fmt.Fprintf(&page, ".SH EXAMPLE\n%s\n", roff(strings.TrimSpace(cmd.Example)))
	}
	return page.String() + seeAlso(cmd)
}

// synopsis lets a long list of choices break at its bars.
func synopsis(cmd *cobra.Command) string {
	if cmd.HasAvailableSubCommands() {
		return cmd.CommandPath() + " COMMAND [flags]"
	}
	return strings.ReplaceAll(roff(cmd.UseLine()), "|", `|\:`)
}

// seeAlso links the first page and the commands' pages. A command's own
// subcommands have none.
func seeAlso(cmd *cobra.Command) string {
	related := subcommands(cmd)
	if cmd.HasParent() {
		related = []*cobra.Command{cmd.Root()}
	}
	section := ".SH SEE ALSO\n"
	for _, other := range related {
		section += ".BR " + roff(pageName(other)) + " (1),\n"
	}
	return section + ".BR sdproxy.toml (5)\n"
}

func roff(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n.", "\n\\&.").Replace(text)
}
