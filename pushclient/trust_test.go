package pushclient_test

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/simnet"
	"github.com/sdproxy/sdproxy/pushclient"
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
