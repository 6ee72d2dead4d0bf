package daemon

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/source/remote"
)

// followOffers follows those of each join, and of each remote that a feed takes from.
func (p *remotes) followOffers(next *plan.Plan) {
	for _, u := range p.upstreams {
		isJoin := next.IsJoin(u.domain)
		switch isWanted := isJoin || next.TakesFrom(u.domain); {
		case isWanted == (u.offers != nil):
		case isJoin:
			u.offers = u.source.Offers(offer.Everything, p.signalOffers)
		case isWanted:
			u.offers = u.source.Offers(u.domain, p.signalOffers)
		default:
			u.offers.Close()
			u.offers = nil
		}
	}
}

func (p *remotes) signalOffers() {
	select {
	case p.offered <- struct{}{}:
	default:
	}
}

// offers returns what the upstreams offer now.
func (p *remotes) offers() plan.Offers {
	offers := plan.Offers{}
	for _, u := range p.upstreams {
		if u.offers != nil {
			offers[u.domain.Fold()] = u.offers.List()
		}
	}
	return offers
}

// joinReporter tells the log and the status page how a join fares.
func (p *remotes) joinReporter(j config.Join) func(error) {
	subject, server := "join "+j.Name, j.Invitation.Server
	return func(err error) {
		warn := func(text string) { p.event(p.sampled.Warn().Err(err), subject+text) }
		switch remote.ConditionOf(err) {
		case remote.Serving:
			p.event(p.sampled.Info(), subject+" is back")
		case remote.Down:
			warn(" is waiting for " + server + ", which is not reachable (is the tunnel up?)")
		case remote.Refusing:
			warn(": the proxy at " + server + " refuses this machine; share something with the tunnel there, and check its allow, deny and tls.client_ca")
		case remote.NotAuthoritative:
			warn(": the proxy at " + server + " is too old to be joined; upgrade it, and the join will ask again within five minutes")
		case remote.Untrusted:
			mismatch := fmt.Errorf(`%s: the key of the proxy at %s does not match the invitation's pin; run "sdproxy invite" there again`, subject, server)
			if _, isStranger := errors.AsType[remote.StrangerError](err); !isStranger || !p.giveUp(mismatch) {
				p.event(p.sampled.Error(), mismatch.Error())
			}
		}
	}
}

// giveUp reports whether the daemon's caller will stop it and show err.
func (p *remotes) giveUp(err error) bool {
	select {
	case p.strangers <- err:
		return true
	default:
		return false
	}
}

// logOffers says what each join shows now, if that has changed.
func (j journal) logOffers(before, now *plan.Plan) {
	for _, joined := range now.Joins {
		isSame := func(former plan.Join) bool {
			return former.Name == joined.Name && reflect.DeepEqual(former.Offers, joined.Offers)
		}
		if len(joined.Offers) == 0 || before != nil && slices.ContainsFunc(before.Joins, isSame) {
			continue
		}
		var domains []string
		for _, offered := range joined.Offers {
			domains = append(domains, catalog.Display(offered.Domain))
		}
		j.event(j.sampled.Info(), "join "+joined.Name+" shows "+plan.List(domains))
	}
}
