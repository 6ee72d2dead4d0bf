package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/wire"
)

func newCheck() *cobra.Command {
	var flags configFlags
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Check a configuration and show what it serves",
		Long:  "Check a configuration and the files that it names, and show what it serves\nand who sees what. Nothing is started, contacted or written, so for a proxy\nthat runs from flags, pass the same flags.",
		Args:  usageArgs(0, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 && flags.file != "" {
				return errors.New("the file is named twice; drop --config or the argument")
			} else if len(args) == 1 {
				flags.file = args[0]
			}
			cfg, p, err := flags.plan()
			if err != nil {
				return err
			}
			if err := daemon.CheckFiles(cfg); err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			printLinks(out, p.Published())
			for _, r := range cfg.Remotes {
				fmt.Fprintf(out, "remote  %s\n", catalog.Display(r.Domain))
			}
			for _, j := range p.Joins {
				fmt.Fprintf(out, "join    %s: %s\n", j.Name, j.Describe())
			}
			for _, d := range p.Declared {
				for _, e := range d.Entries {
					fmt.Fprintf(out, "%s in %s\n", status.DescribeEntry(e), catalog.Display(d.Domain))
				}
			}
			for _, m := range p.Bridge.Merges {
				if p.JoinOf(m.Domain) == "" {
					fmt.Fprintf(out, "merge   %s: %d domains\n", catalog.Display(m.Domain), len(m.From))
				}
			}
			for _, line := range p.Sights() {
				fmt.Fprintln(out, "access ", line)
			}
			for _, line := range p.Openings() {
				fmt.Fprintln(out, "open   ", line)
			}
			for _, line := range p.Wakings() {
				fmt.Fprintln(out, "wake   ", line)
			}
			if note := p.ResolverNote(cfg); note != "" {
				fmt.Fprintln(out, "note   ", note)
			}
			for _, note := range p.TunnelNotes(cfg) {
				fmt.Fprintln(out, "note   ", note)
			}
			for _, warning := range slices.Concat(p.BriefWarnings(), p.Advice(cfg)) {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			fmt.Fprintln(out, "configuration ok")
			return nil
		},
	}
	flags.register(cmd)
	return cmd
}

// printLinks gives one line to many links whose domains differ only in the interface.
func printLinks(out io.Writer, links []plan.Link) {
	var alike, mirrors plan.Alike[string]
	domains := map[string]string{}
	for _, l := range links {
		name := wire.Printable(l.Interface)
		services, hosts := catalog.Display(l.Domain), catalog.Display(l.HostDomain)
		label := strings.ReplaceAll(name, ".", "-")
		const format = "services in %s, hosts in %s"
		domains[name] = fmt.Sprintf(format, services, hosts)
		alike.Add(fmt.Sprintf(format, strings.Replace(services, label, "{interface}", 1), strings.Replace(hosts, label, "{interface}", 1)), name)
		for _, m := range l.Mirrors {
			mirrors.Add(describeMirror(m)+" from "+catalog.Display(m.From), name)
		}
	}
	for template, names := range alike.All() {
		if len(names) >= plan.Many {
			fmt.Fprintf(out, "link    %s: %s\n", plan.List(names), template)
			continue
		}
		for _, name := range names {
			fmt.Fprintf(out, "link    %s: %s\n", name, domains[name])
		}
	}
	for mirror, names := range mirrors.All() {
		fmt.Fprintf(out, "mirror  %s: %s\n", plan.List(names), mirror)
	}
}

// describeMirror lists a mirror's service types and hosts.
func describeMirror(m config.Mirror) string {
	var words []string
	for _, serviceType := range plan.Types(m.Services) {
		if serviceType == dnssd.AllTypes {
			serviceType = "all"
		}
		words = append(words, wire.Printable(serviceType))
	}
	for _, host := range m.Hosts {
		words = append(words, wire.Printable(host)+".local")
	}
	return strings.Join(words, " ")
}
