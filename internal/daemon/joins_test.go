package daemon_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

// A home is a proxy on loopback.
type home struct {
	*testing.T
	*daemon.Daemon
	stateDir string
	log      transcript
}

// A transcript is a log that can be read while it is written.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(line []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(line)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

func (h *home) expectLog(want string) {
	h.Helper()
	for deadline := time.Now().Add(20 * time.Second); !strings.Contains(h.log.String(), want); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			h.Fatalf("%q is not in the log:\n%s", want, &h.log)
		}
	}
}

func startHome(t *testing.T, text string) *home {
	h := &home{T: t, stateDir: t.TempDir()}
	cfg, err := h.parse(text)
	if err == nil {
		h.Daemon, err = daemon.Start(cfg, zerolog.New(&h.log), daemon.Private)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { h.Stop(context.Background()) })
	return h
}

func (h *home) parse(text string) (*config.Config, error) {
	const listen = `listen = {dns = ["127.0.0.1:0"], tls = ["127.0.0.1:0"], status = ""}`
	text = strings.ReplaceAll(text, "LOOPBACK", loopback(h.T).Name)
	return config.Parse("test", fmt.Appendf(nil, "state_dir = %q\n%s\n%s", h.stateDir, listen, text))
}

func (h *home) reload(text string) {
	h.Helper()
	if err := h.Reload(func() (*config.Config, error) { return h.parse(text) }); err != nil {
		h.Fatal(err)
	}
}

func (h *home) joinedAs(name string) string {
	return join(config.Invitation{Server: h.Addrs().TLS.String(), Pin: h.State().Pin()}, name)
}

func join(invitation config.Invitation, name string) string {
	return fmt.Sprintf("[[join]]\ninvitation = %q\nname = %q\nto = 'LOOPBACK'\n", invitation, name)
}

// expect subscribes, and waits until the answers' texts are those wanted.
func (h *home) expect(q wire.Question, want ...string) {
	h.Helper()
	client, err := pushclient.New(pushclient.Options{Server: h.Addrs().TLS.String(), Pins: []string{h.State().Pin()}})
	if err != nil {
		h.Fatal(err)
	}
	defer client.Close()
	var got []string
	matched := make(chan struct{}, 1)
	client.Subscribe(q, func(e pushclient.Event) {
		for _, c := range e.Changes {
			got = slices.DeleteFunc(got, func(text string) bool { return text == c.DataText() })
			if !c.Removed {
				got = append(got, c.DataText())
			}
		}
		slices.Sort(got)
		if slices.Equal(got, want) && len(matched) == 0 {
			matched <- struct{}{}
		}
	})
	select {
	case <-matched:
	case <-time.After(20 * time.Second):
		client.Close()
		h.Fatalf("%v: got %q, want %q", q, got, want)
	}
}

func question(name string, rrtype uint16) wire.Question {
	return wire.Question{Name: wire.MustName(name), Type: rrtype}
}

func wiki(domain, name string, addr netip.Addr) string {
	return fmt.Sprintf("[[service]]\ndomain = %q\nname = %q\ntype = '_http._tcp'\nhost = 'nas'\naddresses = ['%v']\nport = 80\n", domain, name, addr)
}

func sharedWith(domain, target string) string {
	return fmt.Sprintf("[[share]]\nfrom = %q\nto = %q\n", domain, target)
}

var ourNAS, theirNAS = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("198.51.100.1")

func TestHomesWithOneDomainJoinEachOther(t *testing.T) {
	ours := wiki("lan.home.arpa", "Wiki", ourNAS) + "[[merge]]\ndomain = 'all.example'\nfrom = ['*.home.arpa']\n"
	theirs := wiki("lan.home.arpa", "Wiki", theirNAS) + wiki("iot.home.arpa", "Camera", theirNAS)
	we, they := startHome(t, ours), startHome(t, theirs+sharedWith("iot.home.arpa", "elsewhere"))
	we.reload(ours + they.joinedAs("parents"))
	they.reload(theirs + sharedWith("iot.home.arpa", "elsewhere") + we.joinedAs("cabin"))

	const parents = "parents.joined.home.arpa."
	we.expect(question("_http._tcp."+parents, dns.TypePTR), "Wiki._http._tcp.lan.home.arpa."+parents)
	we.expect(question("Wiki._http._tcp.lan.home.arpa."+parents, dns.TypeSRV), "0 0 80 nas.lan.home.arpa."+parents)
	we.expect(question("nas.lan.home.arpa."+parents, dns.TypeA), theirNAS.String())
	we.expect(question("nas.lan.home.arpa", dns.TypeA), ourNAS.String())
	they.expect(question("nas.lan.home.arpa.cabin.joined.home.arpa", dns.TypeA), ourNAS.String())

	// What was joined goes no further, by an offer or by a merge.
	we.expect(offer.Question(offer.Everything), `"domain=lan.home.arpa." "hosts=lan.home.arpa."`)
	we.expect(question("_http._tcp.all.example", dns.TypePTR), "Wiki._http._tcp.lan.home.arpa.")

	they.reload(theirs + sharedWith("lan.home.arpa", "elsewhere"))
	we.expect(question("_http._tcp."+parents, dns.TypePTR), "Camera._http._tcp.iot.home.arpa."+parents)
}

func TestAShareFromARemotesMergeFindsMembersOutsideItsDomain(t *testing.T) {
	site := startHome(t, wiki("one.example", "Wiki", theirNAS)+wiki("one.example", "Payroll", theirNAS)+wiki("two.example", "Other", ourNAS)+
		"[[merge]]\ndomain = 'all.example'\nfrom = ['one.example']\n")
	remote := fmt.Sprintf("[[remote]]\ndomain = 'all.example'\nserver = %q\npin = %q\n", site.Addrs().TLS, site.State().Pin())
	hub := startHome(t, remote+"[[remote.rule]]\nclients = ['127.0.0.0/8']\ndeny_instances = ['Payroll']\n"+sharedWith("all.example", "LOOPBACK"))

	site.expect(offer.Question(wire.MustName("all.example")), `"domain=one.example." "hosts=one.example."`)
	const member = "one.example.all.example.joined.home.arpa."
	for deadline := time.Now().Add(20 * time.Second); !hub.serves(member); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the member is not served")
		}
	}
	hub.expect(question("_http._tcp."+member, dns.TypePTR), "Wiki._http._tcp."+member)
}

func (h *home) serves(domain string) bool {
	reply, err := dns.Exchange(new(dns.Msg).SetQuestion(domain, dns.TypeSOA), h.Addrs().DNS.String())
	return err == nil && reply.Rcode == dns.RcodeSuccess
}

func TestAJoinRenamesRichTextDomainsAndTheirHosts(t *testing.T) {
	t.Parallel()
	they := startHome(t, "[[link]]\ninterface = 'absent'\ndomain = 'Großes Haus.example'\nhost_domain = 'haus.example'\n"+
		wiki("Großes Haus.example", "Wiki", theirNAS)+"txt = ['adminurl=http://nas.local./x']\n")
	we := startHome(t, they.joinedAs("Old Mill"))
	const under = ".old-mill.joined.home.arpa."
	service := wire.MustName("Wiki._http._tcp.Großes Haus.example" + under)
	we.expect(question("_http._tcp"+under, dns.TypePTR), wire.NewPTR(service, 0, service).DataText())
	we.expect(wire.Question{Name: service, Type: dns.TypeSRV}, "0 0 80 nas.haus.example"+under)
	we.expect(wire.Question{Name: service, Type: dns.TypeTXT}, `"adminurl=http://nas.haus.example`+under+`/x"`)
	we.expect(question("nas.haus.example"+under, dns.TypeA), theirNAS.String())
}

func TestAReloadChangesAndRemovesAJoin(t *testing.T) {
	t.Parallel()
	first := startHome(t, wiki("lan.home.arpa", "Wiki", theirNAS)+wiki("lan.home.arpa", "Payroll", theirNAS))
	second := startHome(t, wiki("iot.home.arpa", "Camera", theirNAS))
	we := startHome(t, first.joinedAs("parents")+"deny_instances = ['Payroll']\n")
	const parents = "parents.joined.home.arpa."
	list := question("_http._tcp."+parents, dns.TypePTR)
	we.expect(list, "Wiki._http._tcp.lan.home.arpa."+parents)
	we.reload(second.joinedAs("parents"))
	we.expect(list, "Camera._http._tcp.iot.home.arpa."+parents)
	we.reload(wiki("lan.home.arpa", "Wiki", ourNAS))
	if we.serves("iot.home.arpa."+parents) || len(we.State().Remotes) > 0 {
		t.Error("the join is still there")
	}
}

func TestAJoinSaysThatItIsRefused(t *testing.T) {
	t.Parallel()
	const refuses, deny = "refuses this machine", "deny = ['127.0.0.0/8']\n"
	theirs := wiki("lan.home.arpa", "Wiki", theirNAS)
	startHome(t, startHome(t, deny+theirs).joinedAs("parents")).expectLog(refuses)

	they := startHome(t, theirs)
	we := startHome(t, they.joinedAs("parents"))
	we.expectLog("join parents shows")
	they.reload(deny + theirs)
	we.expectLog(refuses)
}

// beforeJoins has no zone for the question that a join asks.
type beforeJoins struct{ *bridge.Bridge }

func (beforeJoins) Subscribe(wire.Question, lookup.Client, func(*lookup.Update)) (func(), error) {
	return nil, lookup.ErrNotAuthoritative
}

// A farProxy is a server whose key can change.
type farProxy struct {
	config.Invitation
	cert     atomic.Pointer[tls.Certificate]
	sessions chan net.Conn
}

func startFarProxy(t *testing.T, backend pushserver.Backend) *farProxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &farProxy{sessions: make(chan net.Conn, 64)}
	p.changeKey(t)
	p.Server, p.Pin = listener.Addr().String(), pushclient.Pin(p.cert.Load().Leaf)
	server := pushserver.New(backend, pushserver.Options{Allow: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}})
	go server.ServeTLS(listener, &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		p.sessions <- hello.Conn
		return p.cert.Load(), nil
	}}, nil)
	t.Cleanup(func() { server.Shutdown(t.Context()) })
	return p
}

// changeKey also ends the sessions, as a new installation would.
func (p *farProxy) changeKey(t *testing.T) {
	t.Helper()
	cert, err := certs.Generated(t.TempDir(), "far.example", nil, zerolog.Nop())
	if err != nil {
		t.Fatal(err)
	}
	p.cert.Store(cert.Get())
	for range len(p.sessions) {
		(<-p.sessions).Close()
	}
}

func TestAJoinSaysThatTheOtherProxyIsTooOld(t *testing.T) {
	t.Parallel()
	far := startFarProxy(t, beforeJoins{bridge.New(bridge.Config{})})
	startHome(t, join(far.Invitation, "parents")).expectLog("upgrade it")
}

func TestAJoinSaysThatTheOtherProxysKeyHasChanged(t *testing.T) {
	t.Parallel()
	far := startFarProxy(t, bridge.New(bridge.Config{Zones: []bridge.Zone{{Domain: wire.MustName("lan.home.arpa")}}}))
	we := startHome(t, join(far.Invitation, "parents"))
	we.expectLog("join parents shows")
	far.changeKey(t)
	we.expectLog("does not match the invitation's pin")
}
