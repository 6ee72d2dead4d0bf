package daemon

import (
	"errors"
	"reflect"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// The daemon looks at the interfaces this often, unless it is told of a change.
const (
	routineTime = time.Minute
	retryTime   = 2 * time.Second // while something has failed
)

// A setup is a plan with what it was made from. It is read-only once prepared.
type setup struct {
	config *config.Config
	ifaces []ifwatch.Interface
	offers plan.Offers
	plan   *plan.Plan
}

// A scope is how much a revision changes.
type scope int

const (
	samePlan  scope = iota // at most the state of the links
	newPlan                // what is served, as the interfaces or the certificate have changed
	newConfig              // anything
)

// A revision takes the parts from one setup to the next.
type revision struct {
	setup
	scope    scope
	signer   *dnssec.Signer // nil without DNSSEC
	nextLook time.Duration
	undos    []func() error
	cleanups []func()
}

// onFailure has undo called if any part fails to prepare.
func (r *revision) onFailure(undo func() error) { r.undos = append(r.undos, undo) }

// afterwards has retire called when the later parts have let go of what it ends,
// and the snapshot no longer has it.
func (r *revision) afterwards(retire func()) { r.cleanups = append(r.cleanups, retire) }

// retryIn asks for another revision within wait.
func (r *revision) retryIn(wait time.Duration) { r.nextLook = min(r.nextLook, wait) }

// adopt moves to a configuration, or changes nothing.
func (d *Daemon) adopt(cfg *config.Config) error {
	if err := d.private.provide(cfg); err != nil {
		return err
	}
	ifaces, err := d.scanner.scan()
	if err != nil {
		return err
	}
	offers := d.remotes.offers()
	return d.revise(setup{cfg, ifaces, offers, plan.MakeWithOffers(cfg, ifaces, offers)}, newConfig)
}

// look applies the present configuration to the interfaces and offers as they are now.
func (d *Daemon) look() {
	ifaces, err := d.scanner.scan()
	if err == nil {
		err = d.revise(d.current.on(ifaces, d.remotes.offers()), samePlan)
	}
	if err != nil {
		d.sampled.Warn().Err(err).Msg("will try again")
		d.nextLook.Reset(retryTime)
	}
}

// on returns the setup for ifaces and offers, and makes no plan if they are as before.
func (s setup) on(ifaces []ifwatch.Interface, offers plan.Offers) setup {
	if reflect.DeepEqual(ifaces, s.ifaces) && reflect.DeepEqual(offers, s.offers) {
		same := *s.plan // the server fills in what the certificate says
		return setup{s.config, ifaces, offers, &same}
	}
	return setup{s.config, ifaces, offers, plan.MakeWithOffers(s.config, ifaces, offers)}
}

// revise does everything that can fail before it changes anything.
func (d *Daemon) revise(next setup, atLeast scope) error {
	r := &revision{setup: next, scope: atLeast, nextLook: routineTime}
	if err := r.prepare(d.parts); err != nil {
		return err
	}
	if r.scope == samePlan && !servesAlike(d.current.plan, r.plan) {
		r.scope = newPlan
	}
	for _, warning := range r.plan.Warnings {
		if r.scope == newConfig || !slices.Contains(d.current.plan.Warnings, warning) {
			d.log.Warn().Msg(warning)
		}
	}
	d.logOffers(d.current.plan, r.plan)
	d.current = next
	d.scanner.served = r.plan.Links
	for _, p := range d.parts {
		p.apply(r)
	}
	d.publish()
	for _, retire := range slices.Backward(r.cleanups) {
		retire()
	}
	d.nextLook.Reset(r.nextLook)
	return nil
}

// prepare prepares all the parts, or none.
func (r *revision) prepare(parts []part) error {
	for _, p := range parts {
		if err := p.prepare(r); err != nil {
			for _, undo := range slices.Backward(r.undos) {
				err = errors.Join(err, undo())
			}
			return err
		}
	}
	return nil
}

func servesAlike(a, b *plan.Plan) bool {
	sameLinks := slices.EqualFunc(a.Links, b.Links, func(a, b plan.Link) bool { return a.Interface == b.Interface })
	return sameLinks && reflect.DeepEqual(a.Bridge, b.Bridge) && reflect.DeepEqual(a.Server, b.Server) && reflect.DeepEqual(a.Feeds, b.Feeds)
}
