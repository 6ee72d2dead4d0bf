package main

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

func newInvite() *cobra.Command {
	var flags configFlags
	cmd := &cobra.Command{
		Use:   "invite INTERFACE",
		Short: "Print the invitation with which another machine joins this proxy",
		Long: "Print what \"sdproxy join\" needs on a machine that reaches this one through\n" +
			"INTERFACE: the proxy's address there, and the pin of its key. An invitation is\n" +
			"no secret and grants nothing; a share to INTERFACE does.\n\n" +
			"It asks the running proxy. If none runs, or a flag gives a configuration, it\n" +
			"reads that, and makes the key if there is none yet.",
		Example:           "  sudo sdproxy invite wg0",
		Args:              usageArgs(1, 1),
		ValidArgsFunction: completeInterface,
		RunE:              func(cmd *cobra.Command, args []string) error { return invite(cmd, &flags, args[0]) },
	}
	flags.register(cmd)
	return cmd
}

func invite(cmd *cobra.Command, flags *configFlags, name string) error {
	warn := func(format string, args ...any) { fmt.Fprintf(cmd.ErrOrStderr(), "warning: "+format+"\n", args...) }
	ifaces, err := ifwatch.List()
	if err != nil {
		return err
	}
	iface, err := inviteThrough(ifaces, name)
	if err != nil {
		return err
	}
	name = wire.Printable(name)
	proxy, err := inviter(cmd, flags)
	if err != nil {
		return err
	}
	listeners := proxy.TLSAddresses()
	if len(listeners) == 0 {
		return errors.New(`the proxy has TLS off, and a join needs DNS Push; set listen.tls = [":853"]`)
	}
	endpoint, isListening := plan.EndpointOn(iface, listeners)
	if !isListening {
		endpoint = netip.AddrPortFrom(plan.RoutableAddresses(iface)[0], plan.Port(listeners[0]))
	}
	if endpoint.Port() == 0 {
		return errors.New("listen.tls has port 0, which changes with each start; give it a port, such as 853")
	}
	p := plan.Make(proxy.Config.Config, ifaces)
	if proxy.Pin == "" {
		cert, err := daemon.LoadCertificate(proxy.Config.Config, p, zerolog.Nop())
		if err != nil {
			return err
		}
		proxy.Pin = pushclient.Pin(cert.Get().Leaf)
	}
	if !isListening {
		warn(`TLS does not listen on %s, so a join cannot connect; add "%s" to listen.tls`, name, endpoint)
	}
	if !p.IsShownAnything(iface.Name) {
		warn(`%s is shown nothing, so a join will find no devices; share a network with it, like --share iot:%[1]s`, name)
	}
	if proxy.Config.TLS.ClientCA != "" {
		warn("tls.client_ca is set, and a join has no client certificate; the other end needs a [[remote]] with cert and key")
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), config.Invitation{Server: endpoint.String(), Pin: proxy.Pin})
	return err
}

// inviteThrough returns the named interface, which has a routable address.
func inviteThrough(ifaces []ifwatch.Interface, name string) (iface ifwatch.Interface, err error) {
	i := slices.IndexFunc(ifaces, func(iface ifwatch.Interface) bool { return iface.Name == name })
	switch {
	case i < 0:
		return iface, fmt.Errorf("there is no interface %+q; bring the tunnel up, or choose from %s", name, plan.List(interfaceNames()))
	case len(plan.RoutableAddresses(ifaces[i])) == 0:
		return iface, fmt.Errorf("%s has no address to invite to; give it one that is not link-local", wire.Printable(name))
	}
	return ifaces[i], nil
}

// inviter describes the running proxy, or else the configured one, without its pin.
func inviter(cmd *cobra.Command, flags *configFlags) (local.Info, error) {
	if !slices.ContainsFunc([]string{"config", "link", "share", tlsOption.flag}, cmd.Flags().Changed) {
		running, err := local.Find(cmd.Context())
		if err == nil {
			return running.Info, nil
		} else if !errors.Is(err, local.ErrNotRunning) {
			return local.Info{}, fmt.Errorf("cannot ask the proxy: %w", err)
		}
	}
	cfg, err := flags.load()
	if errors.Is(err, config.ErrNoLink) {
		err = errors.New(`no proxy runs or is configured on this machine; start one first, like "sdproxy serve --share iot:wg0"`)
	}
	return local.Info{Config: local.Config{Config: cfg}}, err
}

func completeInterface(_ *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, wholeWord
	}
	return offer(typed, "", interfaceNames(), ""), wholeWord
}
