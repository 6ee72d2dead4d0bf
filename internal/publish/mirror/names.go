package mirror

import (
	"strconv"
	"time"
	"unique"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// A standing is how a replica fares with its name on the link.
type standing uint8

const (
	// underOwnName is where every replica begins, and tries to return.
	underOwnName standing = iota
	// held has just lost a name, and waits to learn who has taken it.
	held
	// renamed is published under a name that says where it is from.
	renamed
	// aside is not published: the rival is its twin, or another name would be
	// of no use to those who ask.
	aside
	// reflected is a host that a reflector shows on the link. Its services keep
	// its name: the device would take an SRV with an alias for a conflict.
	reflected
)

func (s standing) isPublished() bool { return s == underOwnName || s == renamed }

type naming struct {
	// contest is nil until it has lost its own name, as most never do.
	*contest

	local wire.Name // the root while it has none
	// spelling keeps the bytes of local in common with other mirrors.
	spelling unique.Handle[wire.Name]
	standing standing
	renames  uint8
	losses   uint8 // of its own name, since it last won it
}

type contest struct {
	// due is the end of a hold, or else the next trial of its own name.
	due      time.Time
	lastLoss time.Time
}

const (
	// rivalWait lets a rival finish probing and announce itself.
	rivalWait = 2 * time.Second
	// A rival may leave without a word, so the name is tried at these intervals.
	firstTrial, lastTrial = 10 * time.Second, time.Minute
	trialTakes            = time.Second // RFC 6762 §8.1
	maxRenames            = 100
)

// ownName returns the name that r has on the link unless there is a rival. It is
// the root, and r is never published, if there is no room for the suffix.
func (r *replica) ownName() wire.Name { return withSuffix(r.deviceName(), r.zone.suffix) }

// deviceName returns the name that r's device has on its own link.
func (r *replica) deviceName() wire.Name {
	name, _ := r.source.Rebase(r.zone.Domain, dnssd.Local)
	return name
}

// takeName gives r a name that no other replica has, if its standing allows.
func (m *Mirror) takeName(r *replica) {
	if r.standing == underOwnName && r.local.IsRoot() && !r.ownName().IsRoot() {
		if owner := m.owners[keyOf(r.ownName())]; owner == nil {
			m.own(r, r.ownName())
		} else {
			r.noteLoss()
			m.displace(r, r.isTwinOf(owner))
		}
	}
	for r.standing == renamed && r.local.IsRoot() && r.renames < maxRenames {
		if alias, ok := r.alias(r.renames); ok && m.owners[keyOf(alias)] == nil {
			m.own(r, alias)
		} else {
			r.renames++
		}
	}
}

func (m *Mirror) own(r *replica, name wire.Name) {
	r.spelling = unique.Make(name)
	r.local, m.owners[keyOf(name)] = r.spelling.Value(), r
}

// alias returns a name like "Printer (office)", or "printer-office" for a host.
func (r *replica) alias(renames uint8) (wire.Name, bool) {
	origin, _ := r.zone.Domain.Cut()
	origin, number := dnssd.Shorten(origin, dnssd.MaxSuffix), int(renames)+1
	if r.zone.suffix != "" { // its own name is the first with that
		origin, number = r.zone.suffix, number+1
	}
	if number > 1 {
		origin += " " + strconv.Itoa(number)
	}
	name := withSuffix(r.deviceName(), origin)
	return name, !name.IsRoot()
}

func (m *Mirror) releaseName(r *replica) {
	if r.local.IsRoot() {
		return
	}
	m.responder.Withdraw(r.local)
	delete(m.owners, keyOf(r.local))
	for other := range m.displaced {
		if other.standing != held && other.ownName().Equal(r.local) && other != r {
			other.due = time.Now()
		}
	}
	r.local = wire.Name{}
}

func (r *replica) noteLoss() {
	if r.contest == nil {
		r.contest = new(contest)
	}
	r.lastLoss, r.losses = time.Now(), min(r.losses+1, maxRenames)
}

// displace decides what r does while another has its name.
func (m *Mirror) displace(r *replica, isTwin bool) {
	r.standing = renamed
	if foundOnlyByName := len(r.shown.Lists) == 0 && r.services.Len() == 0; isTwin || foundOnlyByName {
		r.standing = aside
		m.releaseName(r)
	} else if !r.isService() && m.isReflected(r) {
		r.standing = reflected
		m.releaseName(r)
	}
	r.due = r.lastLoss.Add(min(firstTrial<<min(r.losses-1, 4), lastTrial))
	m.displaced[r] = struct{}{}
}

func (m *Mirror) applyOutcome(o outcome) {
	m.keeping.noteChange()
	r := m.owners[keyOf(o.name)]
	if r == nil {
		return
	}
	switch isTrial := !o.name.Equal(r.local); {
	case o.result == won && isTrial:
		m.releaseName(r)
		delete(m.displaced, r)
		r.naming = naming{local: r.ownName()}
		m.settleServices(r)
	case o.result == won:
		if r.standing == underOwnName {
			r.losses = 0
		}
		return
	case isTrial:
		m.endTrial(r)
		r.noteLoss()
		m.displace(r, m.hasTwinOnLink(r) || r.standing == aside && !m.knowsRival(r))
	case r.standing == renamed: // even its alias is taken
		m.releaseName(r)
		r.renames++
		m.settleServices(r)
	default:
		m.yield(r, o.result)
	}
	m.settleWithHost(r)
}

// yield gives up r's own name to a rival.
func (m *Mirror) yield(r *replica, how result) {
	m.releaseName(r)
	r.noteLoss()
	r.standing, r.due, m.displaced[r] = held, time.Now(), struct{}{}
	if how == lostAfterAnnouncing {
		m.doubtSource(r) // the rival may be the source itself, which has moved here
	}
	switch {
	case !r.isService() && r.services.Len() > 0:
		// Nobody sees a host's alias, and its services must not wait for it.
		m.displace(r, false)
		m.settle(r)
	case how == lostAfterAnnouncing: // waiting for the doubt avoids a renamed ghost
		r.due = r.due.Add(m.config.ReconfirmWait + rivalWait)
	case !m.knowsRival(r):
		r.due = r.due.Add(rivalWait)
		m.askForRival(r)
	}
	m.settleServices(r)
}

// resumeDisplaced ends the holds and begins the trials that are due. It returns
// the time until the next.
func (m *Mirror) resumeDisplaced() time.Duration {
	var due []*replica
	isDue := map[*replica]bool{}
	for r := range m.displaced {
		if !r.due.After(time.Now()) {
			due, isDue[r] = append(due, r), true
		}
	}
	for _, r := range due {
		switch {
		case r.standing == held:
			m.endHold(r)
		case r.host != nil && r.host != r && (m.isOnTrial(r.host) || isDue[r.host]):
			r.due = time.Now().Add(trialTakes) // so that it returns with its host's own name
		default:
			m.beginTrial(r)
		}
	}
	for _, r := range due {
		m.settleWithHost(r)
	}
	next := time.Hour
	for r := range m.displaced {
		next = min(next, time.Until(r.due))
	}
	return next
}

func (m *Mirror) endHold(r *replica) {
	// Another proxy's copy is a rival that the link never caches, so a second
	// loss counts even if there seems to be none.
	if r.losses == 1 && !m.livesOnLink(r.ownName(), r.decisiveTypes()...) {
		r.standing = underOwnName
		delete(m.displaced, r)
		return
	}
	m.displace(r, m.hasTwinOnLink(r))
}

// beginTrial probes for r's own name, while any alias goes on serving.
func (m *Mirror) beginTrial(r *replica) {
	own := r.ownName()
	r.due = time.Now().Add(lastTrial)
	switch isUnpublishedHost := !r.isService() && !r.wantedAsHost && r.local.IsRoot(); {
	case isUnpublishedHost: // it will probe when a service needs it
		r.naming = naming{}
		delete(m.displaced, r)
	case m.owners[keyOf(own)] == nil:
		group := r.group(own)
		if r.isService() && !r.showsService() {
			group = r.serviceGroup(own)
		}
		m.owners[keyOf(own)] = r
		m.publish(r, group)
	}
}

func (m *Mirror) isOnTrial(r *replica) bool {
	own := r.ownName()
	return m.owners[keyOf(own)] == r && !own.Equal(r.local)
}

func (m *Mirror) endTrial(r *replica) {
	if m.isOnTrial(r) {
		m.responder.Withdraw(r.ownName())
		delete(m.owners, keyOf(r.ownName()))
	}
}

// retrySoon brings the trials forward, as a rival may have said goodbye.
func (m *Mirror) retrySoon() {
	const goodbyeTakes = time.Second // RFC 6762 §10.1
	for r := range m.displaced {
		soon := time.Now().Add(max(goodbyeTakes, time.Until(r.lastLoss.Add(firstTrial))))
		if r.standing != held && soon.Before(r.due) {
			r.due = soon
		}
	}
}
