//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

// quietWait is how long libnss-mdns waits. Every task of the quiet client has as long.
const quietWait = 5 * time.Second

const localPrinters = "_ipp._tcp.local."

// A task is something that the quiet client does once for each sample. Tasks
// overlap, so they return errors and leave the scope alone.
type task struct {
	name string
	do   func(h *home, sample int) error
}

var (
	multicastTasks = []task{
		{"one-shot browse", (*home).browseOneShot},
		{"browse from port 5353", (*home).browseFrom5353},
		{"first lookup", (*home).lookUpOneShot},
	}
	unicastTasks = []task{
		{"first DNS lookup", (*home).lookUpByDNS},
		{"Push session", (*home).openSession},
		{"sdproxy browse as root", (*home).browseAsRoot},
	}
)

var homePrinter = regexp.MustCompile(`\bPrinter\d\b`)

func (h *home) browseOneShot(int) error {
	conn, err := listenUDP(h.clients, clientAddress)
	if err != nil {
		return err
	}
	defer conn.Close()
	return listPrinters(conn)
}

func (h *home) browseFrom5353(int) error {
	var conn *net.UDPConn
	err := h.clients.Inside(func() error {
		lan, err := net.InterfaceByName("lan")
		if err != nil {
			return err
		}
		conn, err = net.ListenMulticastUDP("udp4", lan, net.UDPAddrFromAddrPort(mdnsGroup))
		return err
	})
	if err != nil {
		return err
	}
	defer conn.Close()
	return listPrinters(conn)
}

func listPrinters(conn *net.UDPConn) error {
	listed := map[string]bool{}
	return askGroup(conn, localPrinters, dns.TypePTR, func(answer dns.RR) bool {
		if ptr, ok := answer.(*dns.PTR); ok && homePrinter.MatchString(ptr.Ptr) {
			listed[ptr.Ptr] = true
		}
		return len(listed) == homePrinters
	})
}

func (h *home) lookUpOneShot(sample int) error {
	conn, err := listenUDP(h.clients, clientAddress)
	if err != nil {
		return err
	}
	defer conn.Close()
	return askGroup(conn, fmt.Sprintf("nas%d.local.", sample), dns.TypeA, func(dns.RR) bool { return true })
}

// askGroup asks once, and passes on each answer until they are enough.
func askGroup(conn *net.UDPConn, name string, rrtype uint16, isEnough func(dns.RR) bool) error {
	if err := sendQuery(conn, mdnsGroup, name, rrtype); err != nil {
		return err
	}
	_ = conn.SetReadDeadline(time.Now().Add(quietWait))
	for buf := make([]byte, 9000); ; {
		n, err := conn.Read(buf)
		if err != nil {
			return err
		}
		var m dns.Msg
		if m.Unpack(buf[:n]) != nil || !m.Response {
			continue
		}
		for _, answer := range m.Answer {
			header := answer.Header()
			if header.Name == name && header.Rrtype == rrtype && header.Ttl > 0 && isEnough(answer) {
				return nil
			}
		}
	}
}

func sendQuery(conn *net.UDPConn, to netip.AddrPort, name string, rrtype uint16) error {
	query, err := (&dns.Msg{Question: []dns.Question{{Name: name, Qtype: rrtype, Qclass: dns.ClassINET}}}).Pack()
	if err != nil {
		return err
	}
	_, err = conn.WriteToUDPAddrPort(query, to)
	return err
}

func (h *home) lookUpByDNS(sample int) error {
	conn, err := h.clients.Dial(context.Background(), "udp", routerAddress+":"+sharesDNSPort)
	if err != nil {
		return err
	}
	defer conn.Close()
	client, query := dns.Client{Timeout: quietWait}, new(dns.Msg).SetQuestion(fmt.Sprintf("camera%d.%s", sample, domain), dns.TypeA)
	response, _, err := client.ExchangeWithConn(query, &dns.Conn{Conn: conn})
	if err == nil && len(response.Answer) == 0 {
		return errors.New("an empty " + dns.RcodeToString[response.Rcode])
	}
	return err
}

func (h *home) openSession(int) error {
	ctx, cancel := context.WithTimeout(context.Background(), quietWait)
	defer cancel()
	conn, err := h.clients.Dial(ctx, "tcp", routerAddress+":853")
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = subscribeToPrinters(conn)
	return err
}

// subscribeToPrinters shakes hands, and returns the session after its first PUSH.
func subscribeToPrinters(conn net.Conn) (net.Conn, error) {
	secure := tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	_ = secure.SetDeadline(time.Now().Add(quietWait))
	if _, err := secure.Write(openingRequests([]wire.Question{{Name: wire.MustName(printers), Type: dns.TypePTR}})); err != nil {
		return nil, err
	}
	for in := bufio.NewReader(secure); ; {
		msg, err := dso.ReadFrame(in)
		if err != nil {
			return nil, err
		}
		switch m, _ := dso.Parse(msg); {
		case m.Response && m.Rcode != 0:
			return nil, errors.New(dns.RcodeToString[m.Rcode])
		case m.Response || len(m.TLVs) == 0:
		case m.TLVs[0].Type == dso.TypeRetryDelay:
			return nil, errors.New("a Retry Delay")
		case m.TLVs[0].Type == dso.TypePush:
			return secure, secure.SetDeadline(time.Time{})
		}
	}
}

// browseAsRoot includes the time that the command takes to start.
func (h *home) browseAsRoot(int) error {
	var complaints bytes.Buffer
	cmd := h.router.Command(h.binary, "browse")
	cmd.Stderr = &complaints
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	timeout := time.AfterFunc(quietWait, func() { _ = cmd.Process.Kill() })
	defer timeout.Stop()
	listed := map[string]bool{}
	for lines := bufio.NewScanner(out); len(listed) < homePrinters && lines.Scan(); {
		if name := homePrinter.FindString(lines.Text()); name != "" {
			listed[name] = true
		}
	}
	_ = cmd.Process.Kill()
	_ = cmd.Wait() // it was killed
	if len(listed) < homePrinters {
		complaint, _, _ := bytes.Cut(complaints.Bytes(), []byte("\n"))
		return fmt.Errorf("%d printers, and %q", len(listed), complaint)
	}
	return nil
}
