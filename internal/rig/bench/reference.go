//go:build linux

package main

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

// roleVariable makes this program a reference server.
const roleVariable = "SDPROXY_BENCH_ROLE"

const (
	echoPort    = "5302"
	barePort    = "8530"
	triggerPort = "8531"
)

func (r *rig) startReference(role string) server {
	self, err := os.Executable()
	r.check(err)
	p := r.router.Start("env", roleVariable+"="+role, self)
	p.Expect("ready")
	return server{p, r.scope}
}

func serveReference(role string) error {
	if role == "echo" {
		return serveUDP(echoPort, func(conn *net.UDPConn, packet []byte, from netip.AddrPort) {
			packet[2] |= 0x80 // a response
			_, _ = conn.WriteToUDPAddrPort(packet, from)
		})
	}
	return serveBareTLS()
}

// serveBareTLS shakes hands and gives canned responses. It writes each datagram
// that it gets to every connection, in one loop.
func serveBareTLS() error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	listener, err := tls.Listen("tcp", ":"+barePort, &tls.Config{
		Certificates:           []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}},
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true, // as in the proxy
	})
	if err != nil {
		return err
	}
	responses := dialogueResponses()
	var mu sync.Mutex
	var conns []net.Conn
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				if conn.(*tls.Conn).Handshake() != nil {
					return
				}
				mu.Lock()
				conns = append(conns, conn)
				mu.Unlock()
				replay(conn, responses)
			}()
		}
	}()
	return serveUDP(triggerPort, func(_ *net.UDPConn, packet []byte, _ netip.AddrPort) {
		mu.Lock()
		defer mu.Unlock()
		for _, conn := range conns {
			_, _ = conn.Write(packet)
		}
	})
}

// dialogueResponses returns what the proxy sends for each of a crowd's requests.
func dialogueResponses() [][]byte {
	records := simnet.Records(printers+" 4500 PTR "+office, office+" 120 SRV 0 0 631 printer."+domain,
		office+` 4500 TXT "rp=ipp/print"`, "printer."+domain+" 120 A "+deviceAddress)
	granted := dso.Timeouts{Inactivity: time.Minute, Keepalive: time.Hour}.TLV()
	responses := [][]byte{dso.AppendFrame(nil, dso.Message{ID: keepaliveID}.Reply(0, granted).Bytes())}
	for i, q := range dialogue {
		var changes []wire.Change
		for _, record := range records {
			if q.Matches(record) {
				changes = append(changes, wire.Change{Record: record})
			}
		}
		accepted := dso.AppendFrame(nil, dso.Message{ID: uint16(keepaliveID + 1 + i)}.Reply(0).Bytes())
		responses = append(responses, append(accepted, dso.EncodePush(changes)...))
	}
	return responses
}

// replay reads a request for each response, and then waits for more. Like the
// proxy, it answers in one write the requests that came together.
func replay(conn net.Conn, responses [][]byte) {
	in := bufio.NewReaderSize(conn, 512)
	var out []byte
	for _, response := range responses {
		_, err := dso.ReadFrame(in)
		if err != nil {
			return
		}
		out = append(out, response...)
		if in.Buffered() == 0 {
			_, _ = conn.Write(out)
			out = nil
		}
	}
	_, _ = dso.ReadFrame(in)
}

func serveUDP(port string, handle func(conn *net.UDPConn, packet []byte, from netip.AddrPort)) error {
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.MustParseAddrPort(routerAddress+":"+port)))
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for buf := make([]byte, 1500); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return err
		}
		handle(conn, buf[:n], from)
	}
}
