package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// nameArgs says how many of a command's first arguments are names or types.
var nameArgs = map[string]int{"browse": 2, "doctor": 1, "reconfirm": 2, "watch": 2}

// checkNameArgs names what is wrong with an argument that looks right.
func checkNameArgs(cmd *cobra.Command, args []string) error {
	for i, arg := range args[:min(len(args), nameArgs[cmd.Name()])] {
		if arg == "" {
			return fmt.Errorf("argument %d is empty (an unset shell variable?); usage: %s", i+1, cmd.UseLine())
		}
		labels := domainLabels(arg)
		found := dnssd.Invisible(strings.Join(labels, "."))
		isPadded := slices.ContainsFunc(labels, func(label string) bool { return label != strings.TrimSpace(label) })
		switch {
		case isPadded && found != "":
			return fmt.Errorf("%+q has %s in it; type it again", arg, found)
		case isPadded:
			return fmt.Errorf("%+q has a space at the start or end of a label; remove it", arg)
		case found != "": // a proxy may serve such a domain
			fmt.Fprintf(cmd.ErrOrStderr(), "sdproxy: warning: %+q has %s in it; type it again unless that is meant\n", arg, found)
		}
	}
	return nil
}

// domainLabels leaves out an instance, which its device may spell as it likes.
func domainLabels(arg string) []string {
	name, _ := wire.ParseName(arg) // the command reports that
	if domain, isService := dnssd.DomainOf(name); isService {
		name = domain
	}
	return slices.Collect(name.Labels())
}
