package pushclient

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

var errTooMany = errors.New("too many subscriptions on one connection")

// An operation is one SUBSCRIBE on a session (RFC 8490 §5.6), whose mu guards
// it. Subscriptions to the same question share it, as a duplicate would be
// fatal (RFC 8765 §6.2.1). They hold the records, and it holds none.
type operation struct {
	session     *session
	question    wire.Question
	id          uint16
	state       operationState
	subscribers []*Subscription
	answered    chan struct{} // closed by the response, and then nil
	refusal     *failure
}

type operationState uint8

const (
	requested operationState = iota
	declined
	accepted
	cancelled // by the server, after it had accepted
)

// A failure says what must wait before another SUBSCRIBE, and how long.
type failure struct {
	extent extent
	pause
}

// hasRoomLocked counts message IDs too, as an abandoned SUBSCRIBE keeps its own until
// the response.
func (s *session) hasRoomLocked() bool { return s.active < s.ceiling && len(s.pending) < maxOperations }

func (s *session) operationOfLocked(q wire.Question) *operation {
	for _, op := range s.operations[q.Name.Fold()] {
		if op.question.Type == q.Type {
			return op
		}
	}
	return nil
}

// newOperationLocked sends a SUBSCRIBE on a session that has room.
func (s *session) newOperationLocked(sub *Subscription) *operation {
	q := sub.question
	op := &operation{session: s, question: q, subscribers: []*Subscription{sub}, answered: make(chan struct{})}
	op.id = s.askLocked(&request{operation: op}, s.client.subscribeTLVs(q)...)
	key := q.Name.Fold()
	s.operations[key] = append(s.operations[key], op)
	s.active++
	return op
}

// joinLocked gives sub what the server has said so far, and all that follows.
func (op *operation) joinLocked(sub *Subscription) {
	if op.state == accepted {
		sub.goLive(op.subscribers[0].vouchedFor())
	}
	op.subscribers = append(op.subscribers, sub)
}

// await reports whether the server accepts the SUBSCRIBE, however briefly.
func (op *operation) await(ctx context.Context) bool {
	s := op.session
	s.mu.Lock()
	answered := op.answered
	s.mu.Unlock()
	if answered != nil {
		select {
		case <-answered:
		case <-s.done:
		case <-ctx.Done():
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return op.state == accepted || op.state == cancelled
}

// outcome returns what has ended the operation, if anything has.
func (op *operation) outcome() failure {
	s := op.session
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case op.refusal != nil:
		return *op.refusal
	case s.err == nil:
		return failure{}
	case len(s.pool.sessions) > 0:
		return failure{thisSession, pause{why: s.err}}
	}
	return failure{wholeServer, pause{s.err, s.pool.dial.until}}
}

// leave sends an UNSUBSCRIBE if sub was the last.
func (op *operation) leave(sub *Subscription) {
	s := op.session
	s.mu.Lock()
	defer s.mu.Unlock()
	op.subscribers = slices.DeleteFunc(op.subscribers, func(other *Subscription) bool { return other == sub })
	if len(op.subscribers) > 0 || op.refusal != nil || s.err != nil {
		return
	}
	s.unlistLocked(op)
	s.enqueueLocked(dso.Message{TLVs: []dso.TLV{dso.Unsubscribe(op.id)}})
	if op.state == accepted { // otherwise the ID is in use until the response
		delete(s.pending, op.id)
	}
}

func (op *operation) wakeLocked() {
	for _, sub := range op.subscribers {
		sub.wake()
	}
}

func (s *session) unlistLocked(op *operation) {
	key := op.question.Name.Fold()
	s.operations[key] = slices.DeleteFunc(s.operations[key], func(other *operation) bool { return other == op })
	if len(s.operations[key]) == 0 {
		delete(s.operations, key)
	}
	s.active--
	if op.state == accepted {
		s.accepted--
	}
	s.rouse()
}

// answerOperationLocked handles the response to a SUBSCRIBE, or its cancellation by
// the server (RFC 8490 §5.6).
func (s *session) answerOperationLocked(op *operation, refusal *RefusedError) {
	if op.state == requested {
		close(op.answered)
		op.answered = nil
	}
	switch {
	case len(op.subscribers) == 0:
		delete(s.pending, op.id)
	case refusal == nil:
		op.state = accepted
		s.accepted++
		for _, sub := range op.subscribers {
			sub.goLive(nil)
		}
	default:
		delete(s.pending, op.id)
		s.unlistLocked(op)
		if op.state == accepted {
			op.state = cancelled
		} else {
			op.state = declined
		}
		op.refusal = new(judgeRefusal(fmt.Errorf("%s: subscribe to %v: %w", s.pool.key, op.question, refusal), refusal))
		s.pool.refusedLocked(s, *op.refusal)
		op.wakeLocked()
	}
}

// handlePushLocked gives each subscription its part of m in one piece, so that a
// change of TTL is never seen as a removal.
func (s *session) handlePushLocked(m dso.Message) error {
	notifications, err := m.Notifications()
	if err != nil {
		return protocolError(err.Error())
	}
	byName := map[wire.Name][]dso.Notification{}
	for _, n := range notifications {
		if n.Class == dns.ClassINET || n.Class == dns.ClassANY {
			name := n.Name.Fold()
			byName[name] = append(byName[name], n)
		}
	}
	for name, named := range byName {
		// What matches no operation was in flight during an UNSUBSCRIBE.
		for _, op := range s.operations[name] {
			if op.state != accepted {
				continue
			}
			for _, sub := range op.subscribers {
				sub.apply(named)
			}
		}
	}
	return nil
}
