package declared

import (
	"context"
	"errors"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/source/ipp"
)

const (
	// maxPrompt is how many contacts may be in their first promptFor. One that
	// is slow then makes way, so it holds up no other.
	maxPrompt, promptFor = 64, 250 * time.Millisecond
	// maxContacts bounds them all, and maxUrgent those for a RECONFIRM besides.
	maxContacts, maxUrgent = 256, 32
	dialTimeout            = 3 * time.Second
)

// A Pool bounds how many entries are contacted at once.
type Pool struct {
	prompt, all, urgent chan struct{}
	contact             func(context.Context, Entry) (ipp.Description, error)
}

// NewPool returns a pool for any number of sources.
func NewPool() *Pool {
	return &Pool{make(chan struct{}, maxPrompt), make(chan struct{}, maxContacts), make(chan struct{}, maxUrgent), contact}
}

func take(ctx context.Context, places chan<- struct{}) bool {
	select {
	case places <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// run calls work when there is a place for it, unless ctx ends first.
func (p *Pool) run(ctx context.Context, work func()) {
	if !take(ctx, p.all) {
		return
	}
	defer func() { <-p.all }()
	if !take(ctx, p.prompt) {
		return
	}
	makeWay := sync.OnceFunc(func() { <-p.prompt })
	defer makeWay()
	defer time.AfterFunc(promptFor, makeWay).Stop()
	work()
}

// runUrgently is run without waiting behind routine work.
func (p *Pool) runUrgently(ctx context.Context, work func()) {
	if take(ctx, p.urgent) {
		defer func() { <-p.urgent }()
		work()
	}
}

func (e Entry) isContacted() bool { return e.Printer != nil || e.Service.Check }

func contact(ctx context.Context, e Entry) (ipp.Description, error) {
	switch {
	case e.Printer != nil:
		return describe(ctx, *e.Printer)
	case e.Service.Check:
		return ipp.Description{}, e.Service.connect(ctx)
	}
	return ipp.Description{}, nil
}

// connect succeeds if the port is open at any of the addresses.
func (s *Service) connect(ctx context.Context) error {
	hosts := []string{strings.TrimSuffix(s.Host.String(), ".")}
	if len(s.Addresses) > 0 {
		hosts = nil
	}
	for _, addr := range s.Addresses {
		hosts = append(hosts, addr.String())
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	results := make(chan error, len(hosts))
	for _, host := range hosts {
		go func() {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(host, strconv.Itoa(int(s.Port))))
			if err == nil {
				_ = conn.Close()
			}
			results <- err
		}()
	}
	var problems []string
	for range hosts {
		err := <-results
		if err == nil {
			return nil
		}
		problems = append(problems, err.Error())
	}
	return errors.New(strings.Join(problems, "; "))
}
