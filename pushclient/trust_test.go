package pushclient_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

// validated sets the AD bit, as a validating resolver does.
type validated struct{ net.Conn }

func (v validated) Read(buf []byte) (int, error) {
	n, err := v.Conn.Read(buf)
	buf[3] |= 1 << 5
	return n, err
}

func TestAWithdrawnTLSARecordIsNotUsedToReconnect(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		names, proxy := startProxy(t, simnet.NewNetwork(t)), startProxy(t, simnet.NewNetwork(t))
		publish := func(key []byte) {
			names.Config.Self.TLSA = "\x03\x01\x00" + string(key) // DANE-EE, the key, whole
			names.Bridge.Configure(names.Config)
		}
		conn, _ := proxy.Listener.Connect("10.0.0.2")
		probe := tls.Client(conn, proxy.Trust)
		if err := probe.Handshake(); err != nil {
			t.Fatal(err)
		}
		publish(probe.ConnectionState().PeerCertificates[0].RawSubjectPublicKeyInfo)

		options := resolver(names, map[string]*simnet.Proxy{"10.0.0.1:853": proxy})
		dial := options.Dial
		options.TLS, options.DANE, options.NoPolling = nil, true, true
		options.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dial(ctx, network, address)
			if network == "udp" {
				conn = validated{conn}
			}
			return conn, err
		}
		client := newClient(t, options)
		f := follow(t, client, printers)
		f.saw(t, pushclient.Live)

		publish([]byte("another key"))
		pass(time.Minute)
		for _, conn := range proxy.Listener.Connections() {
			_ = conn.Close()
		}
		pass(time.Minute)
		f.saw(t, pushclient.Offline)
		err := client.Reconfirm(t.Context(), simnet.Record("host.iot.example. 0 A 10.0.0.9"))
		if _, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok {
			t.Errorf("the reason is %v", err)
		}
	})
}

const wrongPin = "sha256/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="

func certificateOf(t *testing.T, proxy *simnet.Proxy) *x509.Certificate {
	conn, _ := proxy.Listener.Connect("10.0.0.2")
	probe := tls.Client(conn, proxy.Trust)
	if err := probe.Handshake(); err != nil {
		t.Fatal(err)
	}
	return probe.ConnectionState().PeerCertificates[0]
}

func failedVerification(err error) bool {
	_, ok := errors.AsType[*tls.CertificateVerificationError](err)
	return ok
}

// demands are ways to ask for a verification that the server then fails.
var demands = map[string]func(*pushclient.Options){
	"pin":  func(o *pushclient.Options) { o.Pins = []string{wrongPin} },
	"CA":   func(o *pushclient.Options) { o.TLS = &tls.Config{RootCAs: x509.NewCertPool()} },
	"DANE": func(o *pushclient.Options) { o.TLS, o.DANE = nil, true },
}

func TestNothingUnverifiedIsTakenWithoutOptingIn(t *testing.T) {
	for title, demand := range demands {
		for _, target := range []string{"", simnet.ServerName} { // no SRV record, or a closed port
			t.Run(title+"/"+target, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					options := newSite().add("iot.example", target, "10.0.0.1").options()
					demand(&options)
					client := newClient(t, options)
					f := follow(t, client, printers)
					pass(time.Minute)
					f.saw(t, pushclient.Offline)
					if records, err := client.Query(t.Context(), printers); err == nil {
						t.Errorf("Query took %v", records)
					}
					options.PollUnverified = true
					follow(t, newClient(t, options), printers).saw(t, pushclient.Polling, "+Plain")
				})
			})
		}
	}
}

func TestAFailedVerificationNeverFallsBack(t *testing.T) {
	check := func(demand func(*pushclient.Options), isReason func(error) bool) {
		synctest.Test(t, func(t *testing.T) {
			s := newSite().add("iot.example", simnet.ServerName, "10.0.0.1")
			s.records = append(s.records, simnet.ServerName+". 10 A 10.0.0.7") // a closed port after it
			s.proxies["10.0.0.1:853"] = proxyOf(t, "iot.example")
			options := s.options()
			options.PollUnverified = true
			demand(&options)
			f := follow(t, newClient(t, options), printers)
			pass(time.Minute)
			s.change(func() { clear(s.proxies) })
			pass(time.Minute)
			f.saw(t, pushclient.Offline)
			if !isReason(f.last.Err) {
				t.Errorf("the reason is %v", f.last.Err)
			}
		})
	}
	for _, demand := range demands {
		check(demand, failedVerification)
	}
	check(func(o *pushclient.Options) { o.TLS = nil }, failedVerification)

	// The caller's check stands for any error that quotes a certificate.
	veto := errors.New("valid for \x1b[2J")
	check(
		func(o *pushclient.Options) { o.TLS.VerifyConnection = func(tls.ConnectionState) error { return veto } },
		func(err error) bool { return errors.Is(err, veto) && strings.Contains(err.Error(), `for \027[2J`) },
	)
	check(
		func(o *pushclient.Options) {
			o.TLS.VerifyPeerCertificate = func([][]byte, [][]*x509.Certificate) error { return veto }
		},
		func(err error) bool { return errors.Is(err, veto) },
	)
}

func TestTheCallersCheckAppliesToAPinnedServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, proxy := newSite().add("iot.example", simnet.ServerName, "10.0.0.1"), proxyOf(t, "iot.example")
		s.proxies["10.0.0.1:853"] = proxy
		options, veto := s.options(), errors.New("revoked")
		options.Pins = []string{pushclient.Pin(certificateOf(t, proxy))}
		options.TLS.VerifyConnection = func(tls.ConnectionState) error { return veto }
		if err := newClient(t, options).Reach(t.Context(), domain); !errors.Is(err, veto) {
			t.Errorf("got %v", err)
		}
	})
}

// A handshake proves only that the server has the key of its first certificate.
func TestAPinMatchesOnlyTheServersOwnCertificate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pinned := certificateOf(t, proxyOf(t))
		config, _ := simnet.TLS(t)
		chain := &config.Certificates[0]
		chain.Certificate = append(chain.Certificate, pinned.Raw)
		s, other := newSite().add("iot.example", simnet.ServerName, "10.0.0.1"), proxyOf(t, "iot.example")
		other.Listener = simnet.Listen()
		go other.Server.ServeTLS(other.Listener, config, nil)
		s.proxies["10.0.0.1:853"] = other
		options := s.options()
		options.Pins = []string{pushclient.Pin(pinned)}
		if err := newClient(t, options).Reach(t.Context(), domain); !failedVerification(err) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAPinnedQueryGoesToTheZonesServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, s := simnet.NewNetwork(t), newSite().add("iot.example", simnet.ServerName, "10.0.0.1")
		network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
		proxy, options := startProxy(t, network), s.options()
		s.proxies["10.0.0.1:853"], options.Pins = proxy, []string{pushclient.Pin(certificateOf(t, proxy))}
		records, err := newClient(t, options).Query(t.Context(), printers)
		if err != nil || len(records) != 1 || !strings.HasPrefix(records[0].DataText(), "P._ipp") {
			t.Error(records, err)
		}
	})
}

func TestDANENeedsBothRecordsValidated(t *testing.T) {
	for _, test := range []struct{ srv, tlsa bool }{{true, true}, {false, true}, {true, false}} {
		synctest.Test(t, func(t *testing.T) {
			s, proxy := newSite().add("iot.example", simnet.ServerName, "10.0.0.1"), proxyOf(t, "iot.example")
			s.proxies["10.0.0.1:853"] = proxy
			s.records = append(s.records, fmt.Sprintf("_853._tcp.%s. 10 TLSA 3 1 0 %x", simnet.ServerName, certificateOf(t, proxy).RawSubjectPublicKeyInfo))
			s.validated[dns.TypeSRV], s.validated[dns.TypeTLSA] = test.srv, test.tlsa
			options := s.options()
			options.TLS, options.DANE = nil, true
			err := newClient(t, options).Reach(t.Context(), domain)
			bothValidated := test.srv && test.tlsa
			if bothValidated && err != nil || !bothValidated && !failedVerification(err) {
				t.Errorf("%+v: %v", test, err)
			}
		})
	}
}

func TestAnUnvalidatedTargetElsewhereIsWarnedOf(t *testing.T) {
	for i, test := range []struct {
		target    string
		validated bool
		options   pushclient.Options
		want      int
	}{
		{target: "rogue.example.net", want: 1},
		{target: "proxy.example.com"},
		{target: "rogue.example.net", validated: true},
		{target: "rogue.example.net", options: pushclient.Options{Pins: []string{wrongPin}}},
		{target: "rogue.example.net", options: pushclient.Options{TLS: &tls.Config{ServerName: "proxy.example.com"}}},
	} {
		synctest.Test(t, func(t *testing.T) {
			s, warnings := newSite().add("iot.example.com", test.target, "10.0.0.1"), make(chan error, 100)
			s.validated[dns.TypeSRV] = test.validated
			options := test.options
			options.Resolvers, options.Dial, options.Warn = []string{resolverAddress}, s.dial, func(err error) { warnings <- err }
			follow(t, newClient(t, options), question(dns.TypeA, "h.iot.example.com"))
			pass(time.Minute)
			if len(warnings) != test.want {
				t.Fatalf("case %d: %d warnings", i, len(warnings))
			}
			for range test.want {
				if w, ok := errors.AsType[*pushclient.UnvalidatedTargetError](<-warnings); !ok || w.Target != wire.MustName(test.target) {
					t.Errorf("case %d: %v", i, w)
				}
			}
		})
	}
}
