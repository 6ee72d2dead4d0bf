// Package doctor answers "why does this network not see that device?".
//
// On the proxy's machine it repeats what the proxy says of devices, verdicts,
// copies and problems, and adds what only a probe can find. On any other machine
// it looks as a client does. Either way it walks the unicast path where that is in
// use. Gathering evidence is kept apart from judging it.
package doctor

import (
	"context"
	"io"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// askEvery exceeds the second in which a device does not repeat itself
// (RFC 6762 §6), so an answer to someone else costs one round at most.
const askEvery = 1100 * time.Millisecond

// Options says what to examine.
type Options struct {
	Out io.Writer
	// Running is the proxy on this machine, if there is one.
	Running *local.Proxy
	// Joins run beside it.
	Joins []*local.Proxy
	// Expected is what a proxy on this machine ought to serve, if that is known.
	Expected *config.Config
	// Domain, if not the root, is the only one to examine.
	Domain wire.Name
	Client pushclient.Options
}

// Run prints its findings. It fails if any is a fault.
func Run(ctx context.Context, options Options) error {
	ifaces, err := ifwatch.List()
	if err != nil {
		return err
	}
	options.Client.Purpose = lookup.Look
	options.Client.NoPolling = true
	options.Client.PollUnverified = true         // the resolver's answers are what is examined
	check, err := pushclient.New(options.Client) // so that later clients cannot fail
	if err != nil {
		return err
	}
	check.Close()

	r := &report{out: options.Out}
	switch {
	case options.Running != nil:
		examineProxy(ctx, r, options, ifaces)
	case options.Expected != nil && options.concerns(plan.Make(options.Expected, ifaces)):
		r.print(ctx, section{"this machine", []finding{
			fault("proxy", "is not running", startProxy),
		}})
		r.print(ctx, examineDeclared(ctx, plan.Make(options.Expected, ifaces), options.Domain)...)
	case len(options.Joins) == 0:
		examineClient(ctx, r, options, ifaces)
	}
	for _, join := range options.Joins {
		if options.Running != nil || len(options.Joins) > 1 {
			r.whose = ` (of "sdproxy join", as ` + join.Config.Config.Joins[0].Name + ")"
		}
		options.Running, options.Expected = join, nil
		examineProxy(ctx, r, options, ifaces)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return r.conclude()
}

const startProxy = `start it ("systemctl start sdproxy", "service sdproxy start" or "sdproxy serve"); if it stops again, its log says why`

// concerns reports whether a plan serves anything that is to be examined.
func (o *Options) concerns(p *plan.Plan) bool {
	if o.Domain.IsRoot() {
		return true
	}
	for _, domain := range domainsOf(p) {
		if domain.Equal(o.Domain) {
			return true
		}
	}
	return false
}

// isToldWhatToTrust reports whether the user has said how to verify the proxy.
func (o *Options) isToldWhatToTrust() bool {
	c := &o.Client
	return len(c.Pins) > 0 || c.DANE || c.TLS.RootCAs != nil || c.TLS.InsecureSkipVerify
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
