package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

var defaultConfigFile = "/etc/sdproxy/sdproxy.toml"

const emptyWarning = "nothing is served yet (allow_empty is set); add a [[share]] to the configuration and reload"

const flagsHint = "this command does not see the flags of a running proxy; if that was started with --share, --link or --config, pass the same here"

// configFlags are those of every command that reads the configuration.
type configFlags struct {
	file   string
	links  []string
	shares []string

	dns, tls, status []string
}

func (f *configFlags) register(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "configuration `FILE` (default "+defaultConfigFile+", if it exists and no --share or --link is given)")
	cmd.Flags().StringArrayVar(&f.links, "link", nil, "serve `IFACE[=DOMAIN]`; may be repeated ($"+linkOption.variable+")")
	cmd.Flags().StringArrayVar(&f.shares, "share", nil, "let the network TO see the services on FROM, as `FROM:TO[=SERVICE,...]`; may be repeated ($"+shareOption.variable+")")
	cmd.Flags().StringArrayVar(&f.dns, dnsOption.flag, nil, "answer DNS on `[HOST]:PORT`, or off; may be repeated ($"+dnsOption.variable+")")
	cmd.Flags().StringArrayVar(&f.tls, tlsOption.flag, nil, "serve DNS Push on `[HOST]:PORT`, or off; may be repeated ($"+tlsOption.variable+")")
	cmd.Flags().StringArrayVar(&f.status, statusOption.flag, nil, "serve the status page on `[HOST]:PORT`, or off ($"+statusOption.variable+")")
}

// additions returns what the flags and the environment add to the file.
func (f *configFlags) additions() (config.Flags, error) {
	added := config.Flags{DNS: dnsOption.listener(f.dns), TLS: tlsOption.listener(f.tls), Status: statusOption.listener(f.status)}
	origin, links := linkOption.values(f.links)
	for _, text := range links {
		l, err := config.ParseLink(text)
		if err != nil {
			return added, fmt.Errorf("%s %s: %w", origin, wire.Printable(text), err)
		}
		added.Links = append(added.Links, l)
	}
	origin, shares := shareOption.values(f.shares)
	for _, text := range shares {
		s, err := config.ParseShare(text)
		if err != nil {
			return added, fmt.Errorf("%s %s: %w", origin, wire.Printable(text), err)
		}
		added.Shares = append(added.Shares, s)
	}
	return added, nil
}

func (f *configFlags) load() (*config.Config, error) {
	added, err := f.additions()
	if err != nil {
		return nil, err
	}
	file := f.file
	if _, err := os.Stat(defaultConfigFile); err == nil && file == "" && len(added.Links)+len(added.Shares) == 0 {
		file = defaultConfigFile
	}
	cfg, err := added.Load(file)
	if !errors.Is(err, config.ErrNoLink) {
		return cfg, err
	}
	if file == "" {
		err = fmt.Errorf("no file was found at %s, so there is %w", defaultConfigFile, err)
	}
	return nil, fmt.Errorf("%w\n%s", err, candidates())
}

func (f *configFlags) plan() (*config.Config, *plan.Plan, error) {
	cfg, err := f.load()
	if errors.Is(err, config.ErrNoLink) && f.file == "" {
		return nil, nil, fmt.Errorf("%w\n%s", err, flagsHint)
	} else if err != nil {
		return nil, nil, err
	}
	ifaces, err := ifwatch.List()
	if err != nil {
		return nil, nil, err
	}
	p := plan.Make(cfg, ifaces)
	if cfg.IsEmpty() {
		p.Warnings = append(p.Warnings, emptyWarning)
		if f.file == "" {
			p.Warnings = append(p.Warnings, flagsHint)
		}
	}
	p.Warnings = append(p.Warnings, daemon.AbsentAddresses(cfg.Listen, ifaces)...)
	return cfg, p, nil
}

// candidates suggests a share, and lists the interfaces that could be in one.
func candidates() string {
	const advice = "to let the network TO see the devices on FROM, pass --share FROM:TO or set SDPROXY_SHARE, like --share iot:lan"
	ifaces, _ := ifwatch.List()
	var lines []string
	for _, iface := range ifaces {
		if iface.IsUp() && iface.Flags&net.FlagMulticast != 0 {
			lines = append(lines, fmt.Sprintf("  %-15s %s", wire.Printable(iface.Name), strings.Trim(fmt.Sprint(iface.Subnets()), "[]")))
		}
	}
	if len(lines) == 0 {
		return advice
	}
	return advice + "\nthis machine's interfaces:\n" + strings.Join(lines, "\n")
}
