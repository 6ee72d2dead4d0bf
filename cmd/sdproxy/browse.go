package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/enumeration"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func newBrowse() *cobra.Command {
	var flags clientFlags
	cmd := &cobra.Command{
		Use:   "browse [TYPE] [DOMAIN]",
		Short: "List services, live",
		Long: "List services as they appear (+), change (~) and go (-). TYPE is a service type,\n" +
			"a subtype, or a set such as printers; the default is all. The default DOMAIN\n" +
			"is all those of the proxy and the joins on this machine, or else those that the\n" +
			"network says to browse.",
		Example: "  sdproxy browse _ipp._tcp br-iot.home.arpa --server 192.168.1.1 --pin sha256/...",
		Args:    usageArgs(0, 2),
		RunE:    func(cmd *cobra.Command, args []string) error { return browse(cmd, &flags, args) },
	}
	flags.registerLive(cmd)
	return cmd
}

func browse(cmd *cobra.Command, flags *clientFlags, args []string) error {
	types, domains, err := parseBrowseArgs(args)
	if err != nil {
		return err
	}
	var printing sync.Mutex
	show := func(e catalog.Event) error {
		printing.Lock()
		defer printing.Unlock()
		if flags.json {
			return printJSON(cmd.OutOrStdout(), e)
		}
		_, err := fmt.Fprintln(cmd.OutOrStdout(), e)
		return err
	}
	groups := [][]wire.Name{domains}
	if len(domains) == 0 && flags.leavesServerOpen() {
		groups = localDomains(cmd.Context())
	}
	work, ctx := errgroup.WithContext(cmd.Context())
	cmd.SetContext(ctx)
	for _, group := range groups {
		work.Go(func() error { return browseServer(cmd, flags, types, group, show) })
	}
	return work.Wait()
}

// localDomains has a group for the proxy on this machine and for each join, or
// else one that is empty.
func localDomains(ctx context.Context) (groups [][]wire.Name) {
	all, _ := local.FindAll(ctx) // connecting reports it
	for _, running := range all {
		if len(running.Domains) > 0 {
			groups = append(groups, running.Domains)
		}
	}
	if len(groups) == 0 {
		return [][]wire.Name{nil}
	}
	return groups
}

// browseServer lists domains that are all on one server. With none, it looks for some.
func browseServer(cmd *cobra.Command, flags *clientFlags, types []string, domains []wire.Name, show func(catalog.Event) error) error {
	c, err := flags.connect(cmd, domains...)
	if err != nil {
		return err
	}
	defer c.Close()
	if len(domains) == 0 {
		domains, err = browseDomains(c)
		if err != nil {
			return err
		}
	}
	services := catalog.New(c.follow)
	for _, domain := range domains {
		for _, serviceType := range types {
			list, err := dnssd.Join(serviceType, domain)
			if err != nil {
				return fmt.Errorf("browse %s in %v: %w", wire.Printable(serviceType), domain, err)
			}
			services.Browse(list)
		}
	}
	if c.running != nil && slices.Contains(types, dnssd.TypesPrefix) {
		for _, list := range knownLists(c, domains) {
			services.Browse(list)
		}
	}
	if !flags.once {
		return errors.Join(services.Narrate(c.ctx, show), c.result(cmd))
	}
	for _, s := range services.Collect(c.ctx, c.gathered(flags.wait)) {
		if err := show(catalog.Event{Kind: "add", Summary: s.Summary()}); err != nil {
			return err
		}
	}
	return c.result(cmd)
}

// knownLists returns the types and subtypes in domains that the proxy on this
// machine knows of, as many devices leave theirs off the list of types.
func knownLists(c *connection, domains []wire.Name) []wire.Name {
	var lists []wire.Name
	body, err := local.Get(c.ctx, c.running.DialStatus, "/api/v1/lists")
	if err != nil || json.Unmarshal(body, &lists) != nil {
		return nil // an older proxy
	}
	return slices.DeleteFunc(lists, func(list wire.Name) bool {
		domain, _ := dnssd.DomainOf(list)
		return !slices.ContainsFunc(domains, domain.Equal)
	})
}

// parseBrowseArgs tells a type from a domain by its shape.
func parseBrowseArgs(args []string) (types []string, domains []wire.Name, err error) {
	types = []string{dnssd.TypesPrefix}
	for i, arg := range args {
		name, err := wire.ParseName(arg)
		if err != nil {
			return nil, nil, err
		}
		expanded, typeErr := dnssd.Expand(arg)
		domain, isService := dnssd.DomainOf(name)
		switch {
		case i == 0 && isService:
			prefix, _ := name.Rebase(domain, wire.Name{})
			types, name = []string{catalog.Display(prefix)}, domain
			if domain.IsRoot() {
				continue
			}
		case i == 0 && typeErr == nil:
			if !slices.Contains(expanded, dnssd.AllTypes) {
				types = expanded
			}
			continue
		case i == 0 && (len(args) == 2 || strings.HasPrefix(arg, "_")):
			return nil, nil, typeErr
		}
		if name.Within(dnssd.Local) {
			return nil, nil, errors.New(`.local is multicast on this link; name the proxy's domain for a link, like "br-iot.home.arpa"`)
		}
		domains = append(domains, name)
	}
	return types, domains, nil
}

func browseDomains(c *connection) ([]wire.Name, error) {
	switch {
	case c.running == nil:
	case len(c.running.Domains) > 0:
		return c.running.Domains, nil
	case len(c.running.Config.Joins) > 0:
		return nil, errors.New(`nothing is offered to this machine's join yet; "sdproxy doctor" says why`)
	default:
		return nil, errors.New(`the proxy on this machine serves no domain yet; add a [[share]], or check its interfaces against "ip link"`)
	}
	// Like discovery, this only says where to look. What is found there is verified.
	options := c.options
	options.PollUnverified = true
	resolver, err := pushclient.New(options)
	if err != nil {
		return nil, err
	}
	defer resolver.Close()
	domains, err := enumeration.Ask(c.ctx, resolver, "lb", append(enumeration.SearchDomains(), config.Default().Enumeration.Domains...))
	if _, refused := errors.AsType[*pushclient.RefusedError](err); err != nil && !refused {
		return nil, fmt.Errorf("%w\nno proxy is running on this machine; start it, or name one with --server", explain(err))
	}
	if len(domains) == 0 {
		return nil, errors.New(`the network names no domain to browse; give one, or run "sdproxy doctor"`)
	}
	return domains, nil
}
