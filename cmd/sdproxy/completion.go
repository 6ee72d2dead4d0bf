package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	wholeWord  = cobra.ShellCompDirectiveNoFileComp
	partOfWord = cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
)

// addCompletions teaches the shell the arguments and flags of cmd and those below it.
func addCompletions(cmd *cobra.Command) {
	for flag, complete := range map[string]cobra.CompletionFunc{"share": completeShare, "link": completeLink} {
		if cmd.Flags().Lookup(flag) != nil {
			_ = cmd.RegisterFlagCompletionFunc(flag, complete) // the command may have its own
		}
	}
	switch cmd.Name() {
	case "browse":
		cmd.ValidArgsFunction = completeBrowse
	case "watch", "reconfirm":
		cmd.ValidArgsFunction = completeQuestion
	case "doctor":
		cmd.ValidArgsFunction = completeDomain
	}
	for _, sub := range cmd.Commands() {
		addCompletions(sub)
	}
}

// completeShare completes FROM:TO[,TO...][=SERVICE,...].
func completeShare(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	done := typed[:strings.LastIndexAny(typed, ":=,")+1]
	switch {
	case strings.Contains(typed, "="):
		return offer(typed, done, serviceWords(typed[len(done):]), ""), wholeWord
	case strings.Contains(typed, ":"):
		used := strings.FieldsFunc(done, func(r rune) bool { return r == ':' || r == ',' })
		targets := slices.DeleteFunc(interfaceNames(), func(name string) bool { return slices.Contains(used, name) })
		return offer(typed, done, targets, ""), partOfWord
	}
	return offer(typed, "", append(interfaceNames(), domainNames(cmd)...), ":"), partOfWord
}

// completeLink completes IFACE[=DOMAIN].
func completeLink(cmd *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	iface, _, named := strings.Cut(typed, "=")
	if !named {
		return offer(typed, "", interfaceNames(), ""), wholeWord
	}
	usual := strings.ReplaceAll(iface, ".", "-") + ".home.arpa"
	return offer(typed, iface+"=", append(domainNames(cmd), usual), ""), wholeWord
}

func completeBrowse(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return offer(typed, "", append(serviceWords(typed), domainNames(cmd)...), ""), wholeWord
	}
	return completeDomain(cmd, args[1:], typed)
}

func completeDomain(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, wholeWord
	}
	return offer(typed, "", domainNames(cmd), ""), wholeWord
}

// completeQuestion completes NAME TYPE.
func completeQuestion(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) == 1 {
		return offer(strings.ToUpper(typed), "", []string{"A", "AAAA", "ANY", "PTR", "SRV", "TXT"}, ""), wholeWord
	} else if len(args) > 1 {
		return nil, wholeWord
	}
	domains := domainNames(cmd)
	names := slices.Clone(domains)
	for _, domain := range domains {
		names = append(names, dnssd.TypesPrefix+"."+domain)
		if strings.HasPrefix(typed, "_") {
			names = append(names, offer("", "", commonTypes(), "."+domain)...)
		}
	}
	if found := offer(typed, "", names, ""); len(found) > 0 {
		return found, wholeWord
	}
	// A host or an instance has been typed, and the domain comes after some dot.
	for i, r := range typed {
		if r != '.' {
			continue
		}
		if found := offer(typed, typed[:i+1], domains, ""); len(found) > 0 {
			return found, wholeWord
		}
	}
	return nil, wholeWord
}

// offer returns those words, each between before and after, that begin as typed.
func offer(typed, before string, words []string, after string) (found []string) {
	for _, word := range words {
		if whole := before + word + after; strings.HasPrefix(whole, typed) && !slices.Contains(found, whole) {
			found = append(found, whole)
		}
	}
	return found
}

// serviceWords returns the sets, or their types once one has been begun.
func serviceWords(typed string) []string {
	if strings.HasPrefix(typed, "_") {
		return commonTypes()
	}
	return dnssd.SetNames()
}

func commonTypes() (types []string) {
	for _, set := range dnssd.SetNames() {
		members, _ := dnssd.Expand(set)
		types = append(types, members...)
	}
	return slices.DeleteFunc(types, func(t string) bool { return t == dnssd.AllTypes })
}

func interfaceNames() (names []string) {
	ifaces, _ := ifwatch.List()
	for _, iface := range ifaces {
		names = append(names, wire.Printable(iface.Name))
	}
	return names
}

// domainNames returns the domains and merges that a command could be about.
func domainNames(cmd *cobra.Command) (names []string) {
	for _, domain := range servedDomains(cmd) {
		names = append(names, catalog.Display(domain))
	}
	return names
}

// servedDomains asks the running proxy, unless the command names a file. Without
// a proxy it reads the configuration.
func servedDomains(cmd *cobra.Command) (domains []wire.Name) {
	var flags configFlags
	flags.file, _ = cmd.Flags().GetString("config")
	if all, _ := local.FindAll(cmd.Context()); len(all) > 0 && flags.file == "" {
		for _, running := range all {
			domains = append(domains, running.Domains...)
			for _, m := range running.Config.Merges {
				domains = append(domains, m.Domain)
			}
		}
		return domains
	}
	flags.links, _ = cmd.Flags().GetStringArray("link")
	flags.shares, _ = cmd.Flags().GetStringArray("share")
	// To complete, cobra parses the flags twice, so each value is there twice.
	flags.links, flags.shares = slices.Compact(slices.Sorted(slices.Values(flags.links))), slices.Compact(slices.Sorted(slices.Values(flags.shares)))
	_, p, err := flags.plan()
	if err != nil {
		return nil
	}
	return plannedDomains(p)
}

func plannedDomains(p *plan.Plan) (domains []wire.Name) {
	for _, z := range p.Bridge.Zones {
		domains = append(domains, z.Domain)
	}
	for _, m := range p.Bridge.Merges {
		domains = append(domains, m.Domain)
	}
	return domains
}
