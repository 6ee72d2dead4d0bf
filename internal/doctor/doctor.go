// Package doctor walks the path from a client to a device, and stops at the
// first step that is broken.
package doctor

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/certs"
	"github.com/sdproxy/sdproxy/internal/local"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// Options says what to examine.
type Options struct {
	Out io.Writer
	// Config and Plan are nil on a machine other than the proxy's.
	Config *config.Config
	Plan   *plan.Plan
	// Running, if not nil, is the proxy that Config describes.
	Running *local.Proxy
	// Domain, if not the root, is the only one to examine.
	Domain wire.Name
	Client pushclient.Options
}

// A fault is a broken step.
type fault struct {
	what, fix string
}

// A step has no finding if it cannot be checked.
type step struct {
	name  string
	check func(context.Context) (finding string, broken *fault)
}

// A walk is the examination of one domain. Steps leave their findings in it.
type walk struct {
	Options
	domain   wire.Name
	link     *plan.Link // nil unless the domain is a link's on this machine
	resolver *pushclient.Client
	server   pushclient.Server
}

// Run prints each step. It fails at the first that is broken.
func Run(ctx context.Context, options Options) error {
	options.trustOwnCertificate()
	options.Client.NoPolling = true
	options.warnOfReflectors(ctx)
	for _, domain := range options.domains() {
		w := &walk{Options: options, domain: domain}
		if err := w.run(ctx); err != nil {
			return err
		}
	}
	fmt.Fprintln(options.Out, "Every step works.")
	return nil
}

func (o *Options) domains() (domains []wire.Name) {
	if !o.Domain.IsRoot() || o.Plan == nil {
		return []wire.Name{o.Domain}
	}
	for _, z := range o.Plan.Bridge.Zones {
		domains = append(domains, z.Domain)
	}
	for _, m := range o.Plan.Bridge.Merges {
		domains = append(domains, m.Domain)
	}
	return domains
}

// trustOwnCertificate pins the running proxy's key or the generated one, unless
// told what to trust.
func (o *Options) trustOwnCertificate() {
	c := &o.Client
	toldWhatToTrust := len(c.Pins) > 0 || c.DANE || c.TLS.RootCAs != nil || c.TLS.InsecureSkipVerify
	switch {
	case toldWhatToTrust:
		return
	case o.Running != nil && o.Running.Pin != "":
		c.Pins = []string{o.Running.Pin}
		return
	case o.Config == nil || o.Config.TLS.Cert != "":
		return
	}
	dir := o.Config.StateDir
	if own, err := tls.LoadX509KeyPair(filepath.Join(dir, certs.CertFile), filepath.Join(dir, certs.KeyFile)); err == nil {
		c.Pins = []string{pushclient.Pin(own.Leaf)}
	}
}

func (w *walk) steps() []step {
	if w.needsNoResolver() {
		return []step{{"multicast", w.multicast}, {"proxy", w.proxy}, {"SUBSCRIBE", w.subscribeAsOperator}}
	}
	return []step{
		{"multicast", w.multicast}, {"proxy", w.proxy}, {"resolver", w.forwarding}, {"rebind filter", w.rebinding},
		{"enumeration", w.enumeration}, {"SOA", w.soa}, {"Push SRV", w.pushSRV}, {"TLS", w.tls}, {"SUBSCRIBE", w.subscribe},
	}
}

func (w *walk) run(ctx context.Context) (err error) {
	if w.resolver, err = pushclient.New(w.Client); err != nil {
		return err
	}
	defer w.resolver.Close()
	if w.Plan != nil {
		if i := slices.IndexFunc(w.Plan.Links, func(l plan.Link) bool { return l.Domain.Equal(w.domain) }); i >= 0 {
			w.link = &w.Plan.Links[i]
		}
	}
	fmt.Fprintln(w.Out, catalog.Display(w.domain))
	for _, step := range w.steps() {
		finding, broken := step.check(ctx)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case broken != nil:
			fmt.Fprintf(w.Out, "  FAIL  %-14s %s\n  fix:  %s\n", step.name, broken.what, broken.fix)
			return fmt.Errorf("the first broken step is: %s", step.name)
		case finding == "":
			fmt.Fprintf(w.Out, "  skip  %-14s cannot be checked from here\n", step.name)
		default:
			fmt.Fprintf(w.Out, "  ok    %-14s %s\n", step.name, finding)
		}
	}
	return nil
}
