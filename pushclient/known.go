package pushclient

import (
	"cmp"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

// The methods here keep a subscription's records, and tell its handler only the
// differences.

type knownRecord struct {
	wire.Record        // as the handler has it
	ttl         uint32 // the latest
	// Both are zero while a server vouches for it. expires runs from the loss of
	// the server, and confirmBy from finding another.
	expires, confirmBy time.Time
}

func (k *knownRecord) deadline() time.Time { return cmp.Or(k.confirmBy, k.expires) }

func (k *knownRecord) isVouchedFor() bool { return k.deadline().IsZero() }

// answers reports whether r belongs to a subscription to q. A CNAME matches any
// type (RFC 8765 §2, §6.3.1).
func answers(q wire.Question, r wire.Record) bool {
	return q.Matches(r) || r.Type == dns.TypeCNAME && q.Name.Equal(r.Name)
}

// goLive takes what a new server has said so far. What that server does not
// confirm in time goes.
func (s *Subscription) goLive(records []wire.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state, s.err = Live, nil
	for _, k := range s.known.All() {
		k.confirmBy = time.Now().Add(settle)
	}
	for _, r := range records {
		s.confirmLocked(r)
	}
	s.scheduleExpiryLocked()
}

// vouchedFor returns what the present server has said.
func (s *Subscription) vouchedFor() (records []wire.Record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, k := range s.known.All() {
		if k.isVouchedFor() {
			r := k.Record
			r.TTL = k.ttl
			records = append(records, r)
		}
	}
	return records
}

// apply takes notifications about the subscription's name.
func (s *Subscription) apply(notifications []dso.Notification) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, n := range notifications {
		switch {
		case n.Action == dso.RemoveAll: // one of type A leaves a CNAME
			s.forgetAllLocked(func(k *knownRecord) bool { return k.isVouchedFor() && n.Question().Matches(k.Record) })
		case answers(s.question, n.Record):
			// An add replaces the record too, as its names may be spelt anew.
			if k, ok := s.known.Get(n.Key()); ok && k.isVouchedFor() {
				s.forgetLocked(k)
			}
			if n.Action == dso.Add {
				s.confirmLocked(n.Record)
			}
		}
	}
	if s.unreported.Size() > 0 {
		s.wakeLocked()
	}
}

// replace takes the whole answer of a poll.
func (s *Subscription) replace(records []wire.Record, why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state, s.err = Polling, why
	present := map[wire.Key]bool{}
	for _, r := range records {
		if answers(s.question, r) {
			present[r.Key()] = true
			s.confirmLocked(r)
		}
	}
	s.forgetAllLocked(func(k *knownRecord) bool { return !present[k.Key()] })
}

// lose starts the ageing of records that nobody vouches for any more.
func (s *Subscription) lose(why error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.state, s.err = Offline, why
	for _, k := range s.known.All() {
		k.confirmBy = time.Time{}
		if k.expires.IsZero() {
			k.expires = time.Now().Add(cmp.Or(s.client.options.Grace, time.Duration(k.ttl)*time.Second))
		}
	}
	s.scheduleExpiryLocked()
}

func (s *Subscription) confirmLocked(r wire.Record) {
	if k, ok := s.known.Get(r.Key()); ok {
		*k = knownRecord{Record: k.Record, ttl: r.TTL}
		return
	}
	s.known.Set(r.Key(), &knownRecord{Record: r, ttl: r.TTL})
	s.unreported.Apply(wire.Change{Record: r})
}

func (s *Subscription) forgetLocked(k *knownRecord) {
	s.known.Delete(k.Key())
	s.unreported.Apply(wire.Change{Record: k.Record, Removed: true})
}

func (s *Subscription) forgetAllLocked(goes func(*knownRecord) bool) {
	for i := s.known.Len() - 1; i >= 0; i-- { // a deletion moves the last into its place
		if k := s.known.At(i); goes(k) {
			s.forgetLocked(k)
		}
	}
}

// report calls the handler if there is news.
func (s *Subscription) report() {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	s.mu.Lock()
	e := Event{s.takeChangesLocked(), s.state, s.err}
	isWanted := !s.isOverLocked()
	s.mu.Unlock()
	if isWanted && (len(e.Changes) > 0 || e.condition() != s.reported) {
		s.reported = e.condition()
		s.handle(e)
	}
}

// takeChangesLocked leaves out a record that went and came back with another TTL.
func (s *Subscription) takeChangesLocked() (changes []wire.Change) {
	for _, c := range s.unreported.Take() {
		last := len(changes) - 1
		if last < 0 || changes[last].Question() != c.Question() || changes[last].Data != c.Data {
			changes = append(changes, c)
			continue
		}
		k, _ := s.known.Get(c.Key())
		k.Record = changes[last].Record
		changes = changes[:last]
	}
	return changes
}

func (s *Subscription) scheduleExpiryLocked() {
	if s.expiry != nil {
		s.expiry.Stop()
		s.expiry = nil
	}
	var next time.Time
	for _, k := range s.known.All() {
		next = earlier(next, k.deadline())
	}
	if !next.IsZero() && !s.isOverLocked() {
		s.expiry = time.AfterFunc(time.Until(next), s.expire)
	}
}

// expire does its own reporting, as run may be waiting for a server.
func (s *Subscription) expire() {
	s.mu.Lock()
	s.forgetAllLocked(func(k *knownRecord) bool { return !k.isVouchedFor() && !time.Now().Before(k.deadline()) })
	s.scheduleExpiryLocked()
	s.mu.Unlock()
	s.report()
}
