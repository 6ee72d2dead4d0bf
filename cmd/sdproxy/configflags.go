package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/ifwatch"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/wire"
)

const defaultConfigFile = "/etc/sdproxy/sdproxy.toml"

// configFlags are those of every command that reads the configuration.
type configFlags struct {
	file   string
	links  []string
	shares []string
}

func (f *configFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "configuration `FILE` (default "+defaultConfigFile+", if it exists and no --share or --link is given)")
	cmd.Flags().StringArrayVar(&f.links, "link", nil, "serve `IFACE[=DOMAIN]`; may be repeated")
	cmd.Flags().StringArrayVar(&f.shares, "share", nil, "let the network TO see the services on FROM, as `FROM:TO[=SERVICE,...]`; may be repeated")
}

func (f *configFlags) load() (*config.Config, error) {
	var added config.Flags
	for _, text := range f.links {
		l, err := config.ParseLink(text)
		if err != nil {
			return nil, fmt.Errorf("--link %s: %w", wire.Printable(text), err)
		}
		added.Links = append(added.Links, l)
	}
	for _, text := range f.shares {
		s, err := config.ParseShare(text)
		if err != nil {
			return nil, fmt.Errorf("--share %s: %w", wire.Printable(text), err)
		}
		added.Shares = append(added.Shares, s)
	}
	file := f.file
	if _, err := os.Stat(defaultConfigFile); err == nil && file == "" && len(f.links)+len(f.shares) == 0 {
		file = defaultConfigFile
	}
	cfg, err := added.Load(file)
	if errors.Is(err, config.ErrNoLink) {
		return nil, fmt.Errorf("%w\n%s", err, candidates())
	}
	return cfg, err
}

func (f *configFlags) plan() (*config.Config, *plan.Plan, error) {
	cfg, err := f.load()
	if err != nil {
		return nil, nil, err
	}
	ifaces, err := ifwatch.List()
	if err != nil {
		return nil, nil, err
	}
	return cfg, plan.Make(cfg, ifaces), nil
}

// candidates lists the interfaces that could be links.
func candidates() string {
	ifaces, _ := ifwatch.List()
	var lines []string
	for _, iface := range ifaces {
		if iface.IsUp() && iface.Flags&net.FlagMulticast != 0 {
			lines = append(lines, fmt.Sprintf("  --link %-15s %s", wire.Printable(iface.Name), strings.Trim(fmt.Sprint(iface.Subnets()), "[]")))
		}
	}
	if len(lines) == 0 {
		return "no interface with multicast is up; --link lo serves this machine's own services"
	}
	return "candidates:\n" + strings.Join(lines, "\n")
}
