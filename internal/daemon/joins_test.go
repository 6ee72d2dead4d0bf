package daemon_test

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
	"github.com/sdproxy/sdproxy/internal/offer"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// A home is a proxy on loopback.
type home struct {
	*testing.T
	*daemon.Daemon
	stateDir string
}

func startHome(t *testing.T, text string) *home {
	h := &home{T: t, stateDir: t.TempDir()}
	cfg, err := h.parse(text)
	if err == nil {
		h.Daemon, err = daemon.Start(cfg, zerolog.Nop(), daemon.Private)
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
	invitation := config.Invitation{Server: h.Addrs().TLS.String(), Pin: h.State().Pin()}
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
