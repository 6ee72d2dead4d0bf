package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/local"
)

func newDevices() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "devices [PATTERN]",
		Short: "List devices, their names, and who sees them",
		Long: "List each device that the proxy on this machine finds, with all that a pattern in\n" +
			"devices or deny_devices can match, who sees it, and why others do not. With\n" +
			"PATTERN, list those that it would match: a name with * and ?, an address, a subnet\n" +
			"or a MAC. A device chooses its own names, so only a MAC or a reserved address\n" +
			"identifies it.",
		Example:           "  sdproxy devices 'Living*'",
		Args:              usageArgs(0, 1),
		ValidArgsFunction: completeDevice,
		RunE:              func(cmd *cobra.Command, args []string) error { return listDevices(cmd, args, asJSON) },
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object for each device")
	return cmd
}

func listDevices(cmd *cobra.Command, args []string, asJSON bool) error {
	route := "/api/v1/devices"
	if len(args) > 0 {
		pattern, err := access.ParseDevicePattern(args[0])
		if err != nil {
			return err
		}
		route = status.DevicesMatching(pattern)
	}
	running, err := local.FindAll(cmd.Context())
	if len(running) == 0 {
		return fmt.Errorf("cannot list devices: %w", cmp.Or(err, local.ErrNotRunning))
	} else if err != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "sdproxy:", err)
	}
	devices, err := fetchList[status.Device](cmd.Context(), running, route)
	if err != nil {
		return err
	}
	if len(devices) == 0 && len(args) > 0 {
		return fmt.Errorf(`"%s" matches no device; "sdproxy devices" lists them all`, escape.ForPeople(args[0]))
	}
	for _, d := range devices {
		if !asJSON {
			printDevice(cmd.OutOrStdout(), d)
		} else if err := printJSON(cmd.OutOrStdout(), d); err != nil {
			return err
		}
	}
	notes, err := fetchList[string](cmd.Context(), running, "/api/v1/unmatched")
	if len(devices) == 0 {
		notes = append(notes, `no device has answered; "sdproxy doctor" says why`)
	}
	for _, note := range notes {
		fmt.Fprintln(cmd.ErrOrStderr(), "note:", escape.Relax(note))
	}
	return err
}

// fetchList puts together what the proxy and the joins have at a route.
func fetchList[T any](ctx context.Context, running []*local.Proxy, route string) (all []T, err error) {
	for _, p := range running {
		body, err := local.Get(ctx, p.DialStatus, route)
		if err != nil {
			return nil, fmt.Errorf("cannot ask the proxy: %w", err)
		}
		var items []T
		if err := json.Unmarshal(body, &items); err != nil {
			return nil, err
		}
		all = append(all, items...)
	}
	return all, nil
}

func printDevice(w io.Writer, d status.Device) {
	line := func(label string, texts ...string) {
		if text := strings.Join(texts, ", "); text != "" {
			fmt.Fprintf(w, "  %-11s  %s\n", label, escape.Relax(text))
		}
	}
	var names []string
	for _, name := range d.Names {
		names = append(names, escape.Quote(name))
	}
	fmt.Fprintf(w, "%s (%s)\n", escape.Relax(d.Name), cmp.Or(d.Join, d.Domain))
	line("names", names...)
	line("addresses", addressesOf(d)...)
	line("MAC", d.MACs...)
	isAlike := func(s status.Service) bool { return slices.Equal(s.SeenBy, d.SeenBy) }
	for _, s := range d.Services {
		service := escape.Quote(s.Instance) + " " + s.Type
		switch {
		case isAlike(s):
			line("service", service)
		case s.Hidden != "":
			line("service", service, "hidden, as "+s.Hidden)
		default:
			line("service", service, "seen only by "+strings.Join(s.SeenBy, " and "))
		}
	}
	line("seen by", d.SeenBy...)
	if slices.ContainsFunc(d.Hidings, func(h status.Hiding) bool { return h.Reason == d.Hidden }) {
		line("seen by", "nobody")
	} else if d.Hidden != "" {
		line("seen by", "nobody", "as "+d.Hidden)
	}
	var audiences plan.Alike[string]
	for _, hiding := range d.Hidings {
		audiences.Add(hiding.Reason, hiding.From)
	}
	for reason, names := range audiences.All() {
		line("hidden from", append(names, "as "+reason)...)
	}
	fmt.Fprintln(w)
}

func addressesOf(d status.Device) (texts []string) {
	for _, addr := range d.Addresses {
		texts = append(texts, addr.String())
	}
	return texts
}

func completeDevice(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, wholeWord
	}
	running, _ := local.FindAll(cmd.Context())
	devices, _ := fetchList[status.Device](cmd.Context(), running, "/api/v1/devices")
	var words []string
	for _, d := range devices {
		for _, word := range slices.Concat(d.Names, addressesOf(d), d.MACs) {
			words = append(words, escape.Relax(word))
		}
	}
	return offer(typed, "", words, ""), wholeWord
}
