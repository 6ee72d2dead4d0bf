package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/internal/system/local"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// trustFlags say how to find and verify a server.
type trustFlags struct {
	resolvers, pins []string
	dane            bool
	trust           certs.Trust
}

func (f *trustFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.resolvers, "resolver", nil, "ask `HOST[:PORT]` in place of the system's resolvers")
	flags.StringVar(&f.trust.CA, "ca", "", "trust the certificates in `FILE`")
	flags.StringArrayVar(&f.pins, "pin", nil, "trust the key with this `PIN`, which the proxy logs when it starts")
	flags.BoolVar(&f.dane, "dane", false, "trust a TLSA record that the resolver has validated")
	flags.BoolVar(&f.trust.Insecure, "insecure", false, "do not verify the server")
	flags.StringVar(&f.trust.ServerName, "server-name", "", "the `NAME` that the certificate must have")
	flags.StringVar(&f.trust.Cert, "cert", "", "client certificate `FILE`")
	flags.StringVar(&f.trust.Key, "key", "", "client key `FILE`")
}

func (f *trustFlags) options() (pushclient.Options, error) {
	config, err := f.trust.Config()
	return pushclient.Options{Resolvers: f.resolvers, TLS: config, Pins: f.pins, DANE: f.dane}, err
}

// given reports whether the user has said how to find or verify a server.
func (f *trustFlags) given() bool {
	return len(f.resolvers) > 0 || len(f.pins) > 0 || f.dane || f.trust != certs.Trust{}
}

// runningProxies returns the proxy and the joins on this machine, and says why any cannot be used.
func runningProxies(cmd *cobra.Command) []*local.Proxy {
	all, err := local.FindAll(cmd.Context())
	if err != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "sdproxy:", err)
	}
	return all
}

// runningProxy returns the first on this machine that serves all the names, or nil.
func runningProxy(cmd *cobra.Command, names ...wire.Name) *local.Proxy {
	for _, running := range runningProxies(cmd) {
		if !slices.ContainsFunc(names, func(name wire.Name) bool { return !running.Serves(cmd.Context(), name) }) {
			return running
		}
	}
	return nil
}

// clientFlags are those of the commands that subscribe.
type clientFlags struct {
	trustFlags
	server         string
	json, once     bool
	pollUnverified bool
	wait           time.Duration
}

func (f *clientFlags) register(cmd *cobra.Command) {
	f.trustFlags.register(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.server, "server", "", "the DNS Push server, as `HOST[:PORT]` (default: this machine's, or discovered)")
	flags.BoolVar(&f.pollUnverified, "poll-unverified", false, "with --pin, --ca or --dane, use ordinary DNS, which can be forged, while DNS Push is not available")
	flags.BoolVar(&f.json, "json", false, "print one JSON object a line")
	flags.DurationVar(&f.wait, "wait", 1500*time.Millisecond, "how long devices have to answer")
}

// registerLive is for a command that otherwise runs until it is stopped.
func (f *clientFlags) registerLive(cmd *cobra.Command) {
	f.register(cmd)
	cmd.Flags().BoolVar(&f.once, "once", false, "print what is there after --wait, and exit")
}

// leavesServerOpen reports whether the proxy on this machine may be asked.
func (f *clientFlags) leavesServerOpen() bool { return f.server == "" && !f.given() }

// A connection is a client that reports how its subscriptions fare.
type connection struct {
	*pushclient.Client
	ctx      context.Context // ends with an error that retrying will not cure
	fail     context.CancelCauseFunc
	answered chan struct{} // closed when a server has first answered
	notes    io.Writer
	running  *local.Proxy // nil unless the server is the proxy on this machine
	options  pushclient.Options

	mu    sync.Mutex
	state pushclient.State
	begun bool
}

// connect returns a client for asking about names.
func (f *clientFlags) connect(cmd *cobra.Command, names ...wire.Name) (*connection, error) {
	options, err := f.options()
	if err != nil {
		return nil, err
	}
	// Nobody offers DNS Push on port 53, so that is a place to ask for it.
	options.Server = f.server
	if strings.HasSuffix(f.server, ":53") {
		options.Server, options.Resolvers = "", append(options.Resolvers, f.server)
	}
	c := &connection{answered: make(chan struct{}), notes: cmd.ErrOrStderr()}
	if f.leavesServerOpen() {
		c.running = runningProxy(cmd, names...)
	}
	if c.running != nil {
		options = c.running.ClientOptions()
	}
	options.PollUnverified, options.Warn = f.pollUnverified, c.warn
	c.options = options
	c.ctx, c.fail = context.WithCancelCause(cmd.Context())
	c.Client, err = pushclient.New(options)
	return c, err
}

func (c *connection) warn(risk error) {
	fmt.Fprintln(c.notes, "sdproxy: warning:", escape.Error(risk))
	if _, ok := errors.AsType[*pushclient.UnvalidatedTargetError](risk); ok {
		fmt.Fprintln(c.notes, "sdproxy: pass --server-name with the name that the server must have, or --pin")
	}
}

// follow is a [catalog.Follow].
func (c *connection) follow(q wire.Question, deliver func([]wire.Change)) (cancel func()) {
	return c.Subscribe(q, func(e pushclient.Event) {
		if c.observe(e) {
			deliver(e.Changes)
		}
	}).Close
}

// observe reports whether e's changes may be shown.
func (c *connection) observe(e pushclient.Event) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](e.Err)
	refused, isRefusal := errors.AsType[*pushclient.RefusedError](e.Err)
	switch {
	case untrusted || e.State == pushclient.Offline && !c.begun:
		c.fail(c.explain(e.Err))
		return false
	case c.begun && isRefusal && refused.Rcode == dns.RcodeNotAuth:
		return true // one name, such as a host in another domain
	case e.State == pushclient.Polling && (!c.begun || c.state != e.State):
		fmt.Fprintf(c.notes, "sdproxy: polling, as DNS Push is not available: %v\n", escape.Error(e.Err))
	case e.State == pushclient.Offline && c.state != e.State:
		fmt.Fprintf(c.notes, "sdproxy: reconnecting: %v\n", escape.Error(e.Err))
	case e.State == pushclient.Live && c.begun && c.state != e.State:
		fmt.Fprintln(c.notes, "sdproxy: live again")
	}
	c.state = e.State
	if !c.begun {
		c.begun = true
		close(c.answered)
	}
	return true
}

// explain also says why a client that verifies did not fall back to polling.
func (c *connection) explain(err error) error {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, refused := errors.AsType[*pushclient.RefusedError](err)
	if untrusted || refused || !c.takesOnlyVerified() {
		return explain(err)
	}
	return fmt.Errorf("%w\nwith --pin, --ca or --dane only a verified server is believed; check that the proxy runs and that its TLS port is open, "+
		"or pass --poll-unverified to accept ordinary DNS, which can be forged", explain(err))
}

func (c *connection) takesOnlyVerified() bool {
	o := &c.options
	isToldWhatToTrust := len(o.Pins) > 0 || o.DANE || o.TLS.RootCAs != nil
	return isToldWhatToTrust && !o.PollUnverified
}

// explain makes a client's error safe to print, and adds the remedy on a line of its own.
func explain(err error) error {
	err = escape.Error(err)
	if mismatch, ok := errors.AsType[x509.HostnameError](err); ok && len(mismatch.Certificate.DNSNames) > 0 {
		return fmt.Errorf("%w\npass --pin with the pin from the proxy's log, or --ca with its certificate and --server-name %+q", err, mismatch.Certificate.DNSNames[0])
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w\npass --pin with the pin from the proxy's log, --ca with its certificate, or --insecure", err)
	}
	if refused, ok := errors.AsType[*pushclient.RefusedError](err); ok && refused.Rcode == dns.RcodeNotAuth {
		return fmt.Errorf("%w\nthe server does not serve that domain", err)
	}
	return err
}

// gathered returns a channel that fires wait after the first answer.
func (c *connection) gathered(wait time.Duration) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		select {
		case <-c.answered:
			time.AfterFunc(wait, func() { close(done) })
		case <-c.ctx.Done():
		}
	}()
	return done
}

// result is nil if the user ended the command.
func (c *connection) result(cmd *cobra.Command) error {
	if cmd.Context().Err() == nil {
		return context.Cause(c.ctx)
	}
	return nil
}

func parseQuestion(name, rrtype string) (q wire.Question, err error) {
	q.Name, err = wire.ParseName(name)
	if err != nil {
		return q, err
	}
	var known bool
	q.Type, known = dns.StringToType[strings.ToUpper(rrtype)]
	if known {
		return q, nil
	}
	number, err := strconv.ParseUint(strings.TrimPrefix(strings.ToUpper(rrtype), "TYPE"), 10, 16)
	q.Type = uint16(number)
	if err != nil {
		return q, fmt.Errorf("%q is not a record type; write one like PTR, SRV, TXT, A, AAAA or ANY", rrtype)
	}
	return q, nil
}

func printJSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}
