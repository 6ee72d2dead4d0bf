//go:build linux

package main

import (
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

// serveBareTLS shakes hands and reads nothing. It writes each datagram that it
// gets to every connection, in one loop.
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
	listener, err := tls.Listen("tcp", ":"+barePort, &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}})
	if err != nil {
		return err
	}
	var mu sync.Mutex
	var conns []net.Conn
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				if conn.(*tls.Conn).Handshake() == nil {
					mu.Lock()
					defer mu.Unlock()
					conns = append(conns, conn)
				}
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
