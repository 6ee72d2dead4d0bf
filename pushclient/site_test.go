package pushclient_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const resolverAddress = "10.0.0.53:53"

// A site is plain DNS played by hand, in front of real proxies. Its answer to
// every PTR query is "Plain".
type site struct {
	mu        sync.Mutex
	zones     []string // innermost first
	records   []string
	validated map[uint16]bool          // by type
	proxies   map[string]*simnet.Proxy // by address
	down      bool                     // the resolver fails, and nothing else answers
	noDirect  bool                     // only the resolver answers
	queries   map[string]int           // by address
}

func newSite() *site {
	return &site{validated: map[uint16]bool{}, proxies: map[string]*simnet.Proxy{}, queries: map[string]int{}}
}

// add makes a zone whose server is at address, and offers Push if it has a target.
func (s *site) add(zone, target, address string) *site {
	s.zones = append(s.zones, zone+".")
	s.records = append(s.records, fmt.Sprintf("ns.%s. 10 A %s", zone, address))
	if target != "" {
		s.records = append(s.records, fmt.Sprintf("_dns-push-tls._tcp.%s. 10 SRV 0 0 853 %s.", zone, target), target+". 10 A "+address)
	}
	return s
}

func (s *site) change(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *site) asked() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queries[resolverAddress]
}

func (s *site) options() pushclient.Options {
	return pushclient.Options{Resolvers: []string{resolverAddress}, TLS: &tls.Config{InsecureSkipVerify: true}, Dial: s.dial}
}

func (s *site) dial(ctx context.Context, network, address string) (net.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	isReachable := address == resolverAddress || !s.down && !s.noDirect
	if network == "udp" && isReachable {
		client, server := net.Pipe()
		go s.serve(server, address)
		return datagrams{client}, nil
	}
	if s.proxies[address] == nil {
		return nil, errors.New("connection refused")
	}
	return s.proxies[address].Listener.Dial(ctx, network, address)
}

func (s *site) serve(conn net.Conn, address string) {
	defer conn.Close()
	var query dns.Msg
	if frame, err := dso.ReadFrame(conn); err != nil || query.Unpack(frame) != nil {
		return
	}
	packed, _ := s.answer(&query, address).Pack()
	_, _ = conn.Write(dso.AppendFrame(nil, packed))
}

func (s *site) answer(query *dns.Msg, address string) *dns.Msg {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.queries[address]++
	q, reply := query.Question[0], new(dns.Msg).SetReply(query)
	if s.down {
		return reply.SetRcode(query, dns.RcodeServerFailure)
	}
	reply.AuthenticatedData = s.validated[q.Qtype]
	texts := append([]string{q.Name + " 10 PTR Plain.example."}, s.records...)
	for _, zone := range s.zones {
		if dns.IsSubDomain(zone, q.Name) {
			texts = append(texts, fmt.Sprintf("%s 10 SOA ns.%[1]s root.%[1]s 0 7200 3600 86400 10", zone))
			break
		}
	}
	for _, text := range texts {
		rr, _ := dns.NewRR(text)
		if h := rr.Header(); h.Rrtype == q.Qtype && strings.EqualFold(h.Name, q.Name) {
			reply.Answer = append(reply.Answer, rr)
		} else if h.Rrtype == dns.TypeSOA && len(reply.Answer) == 0 {
			reply.Ns = append(reply.Ns, rr)
		}
	}
	return reply
}

func question(rrtype uint16, format string, args ...any) wire.Question {
	return wire.Question{Name: wire.MustName(fmt.Sprintf(format, args...)), Type: rrtype}
}

func proxyOf(t *testing.T, domains ...string) *simnet.Proxy {
	network := simnet.NewNetwork(t)
	proxy := simnet.NewProxy(t)
	for _, domain := range domains {
		zone, _ := network.Zone(domain)
		proxy.Config.Zones = append(proxy.Config.Zones, zone)
	}
	proxy.Bridge.Configure(proxy.Config)
	return proxy
}

func count(followers []*follower, state pushclient.State) (n int) {
	for _, f := range followers {
		f.mu.Lock()
		if f.last.State == state {
			n++
		}
		f.mu.Unlock()
	}
	return n
}
