// Package declared is a bridge source for services and printers that do not
// multicast, and are written in the configuration instead. Like a link, it has
// its names in .local.
//
// An entry is contacted only while a watch wants a name that it may answer for.
// One that has answered before is in doubt after a failure, a RECONFIRM or a
// client's resolve, and goes if it does not answer again in time. For a printer
// that has described itself, taking the connection is answer enough.
package declared

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

// A Service is described by the configuration alone.
type Service struct {
	Name, Type string
	Subtypes   []string
	// Host is a label in .local, with Addresses, or a full DNS name, without.
	Host      wire.Name
	Addresses []netip.Addr
	Port      uint16
	TXT       []string
	// Check lists it only while its port takes TCP connections.
	Check bool
}

// An Entry has either a service or a printer.
type Entry struct {
	Service *Service
	Printer *ipp.Target
}

func (e Entry) identity() string {
	if e.Service != nil {
		return fmt.Sprintf("%#v %v", *e.Service, e.Service.Addresses)
	}
	return fmt.Sprintf("%#v", *e.Printer)
}

// A State is what is known of an entry.
type State uint8

// The states.
const (
	// Unasked has not been contacted lately, as nobody is interested.
	Unasked State = iota
	Up
	Down
)

func (s State) String() string { return [...]string{"unasked", "up", "down"}[s] }

// A Status describes one entry.
type Status struct {
	Entry
	State State
	// Problem says why it is down.
	Problem error
	// Omitted counts the queues of a server that are over the limits.
	Omitted int
	// IsConfined is set for a printer on this machine that listens only on loopback.
	IsConfined bool
	// Instances are the services that it has, or last had.
	Instances []wire.Name
}

// A Source has the entries of one domain. It is safe for concurrent use.
type Source struct {
	pool   *Pool
	report func(Status)

	mu      sync.Mutex
	wait    time.Duration
	members []*member
	nodes   map[wire.Name]*node // by folded name
	// claims has, by folded instance name, the entries that would like it.
	claims map[wire.Name][]*member
	// seekers are the watches on printers' instances, any of which may turn
	// out to be that of a printer that has never answered.
	seekers map[*source.SetWatch]bool
	// unnamed are those printers.
	unnamed *node
}

// New returns a source without entries. report, if not nil, is told when an
// entry goes down or comes back. It must neither block nor use the source.
func New(pool *Pool, report func(Status)) *Source {
	s := &Source{pool: pool, report: report, nodes: map[wire.Name]*node{}, claims: map[wire.Name][]*member{}, seekers: map[*source.SetWatch]bool{}}
	s.unnamed = &node{declared: s}
	return s
}

// Configure replaces the entries, and keeps what is known of those that stay.
// One that is in doubt has reconfirmWait to answer.
func (s *Source) Configure(entries []Entry, reconfirmWait time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	former := map[string][]*member{}
	for _, e := range s.members {
		former[e.identity()] = append(former[e.identity()], e)
	}
	s.wait, s.members = reconfirmWait, nil
	for _, wanted := range entries {
		id := wanted.identity()
		if same := former[id]; len(same) > 0 {
			s.members, former[id] = append(s.members, same[0]), same[1:]
		} else {
			s.members = append(s.members, s.add(wanted))
		}
	}
	for _, gone := range former {
		for _, e := range gone {
			e.remove()
		}
	}
}

// Close removes every entry.
func (s *Source) Close() { s.Configure(nil, 0) }

// Status describes the entries, in their order.
func (s *Source) Status() []Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	statuses := make([]Status, len(s.members))
	for i, e := range s.members {
		statuses[i] = e.status()
	}
	return statuses
}

func (m *member) status() Status {
	status := Status{Entry: m.Entry, State: m.state, Omitted: m.omitted, IsConfined: m.isConfined, Instances: slices.Clone(m.instances)}
	if m.state == Down {
		status.Problem = m.problem
	}
	return status
}

// Examine contacts an entry once, if it is one that is contacted, and returns the
// records that it would have. They come with [ErrConfined] if other machines cannot use them.
func Examine(ctx context.Context, e Entry) ([]wire.Record, error) {
	description, err := contact(ctx, e)
	if err != nil {
		return nil, err
	}
	var records []wire.Record
	for _, service := range e.services(description) {
		for _, r := range service.records() {
			if !slices.Contains(records, r) && r.Name != dnssd.LocalLists {
				records = append(records, r)
			}
		}
	}
	if onlyOnLoopback(description) {
		return records, ErrConfined
	}
	return records, nil
}
