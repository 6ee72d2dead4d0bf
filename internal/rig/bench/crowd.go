//go:build linux

package main

import (
	"bufio"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/wire"
)

const patience = time.Minute

// A crowd is Push clients that only count, so that they cost little CPU.
type crowd struct {
	*rig
	port string

	accepted, lost atomic.Int64 // subscriptions, and sessions
	awaited        atomic.Int64 // PUSHes that are yet to come
	arrived        chan arrival // gets the last of those

	mu    sync.Mutex
	conns []net.Conn
}

type arrival struct {
	at  time.Time
	msg []byte
}

func (r *rig) newCrowd(port string) *crowd {
	c := &crowd{rig: r, port: port, arrived: make(chan arrival, 1)}
	r.Cleanup(c.leave)
	return c
}

// join opens sessions, atOnce at a time, and returns how long the handshakes
// took. None is tried twice.
func (c *crowd) join(sessions, atOnce int, questions []wire.Question) time.Duration {
	requests := openingRequests(questions)
	var joining sync.WaitGroup
	began, places, first := time.Now(), make(chan struct{}, atOnce), c.size()
	for i := range sessions {
		places <- struct{}{}
		conn, err := c.dial(first + i)
		joining.Go(func() {
			defer func() { <-places }()
			if err != nil || c.open(conn, requests) != nil {
				c.lost.Add(1)
			}
		})
	}
	joining.Wait()
	return time.Since(began)
}

const keepaliveID = 1

// openingRequests are a Keepalive and a SUBSCRIBE for each question.
func openingRequests(questions []wire.Question) []byte {
	keepalive := dso.Timeouts{Inactivity: time.Hour, Keepalive: time.Hour}.TLV()
	requests := dso.AppendFrame(nil, dso.Message{ID: keepaliveID, TLVs: []dso.TLV{keepalive}}.Bytes())
	for i, q := range questions {
		requests = dso.AppendFrame(requests, dso.Message{ID: uint16(keepaliveID + 1 + i), TLVs: []dso.TLV{dso.Subscribe(q)}}.Bytes())
	}
	return requests
}

func (c *crowd) dial(index int) (conn net.Conn, err error) {
	dialer := net.Dialer{Timeout: patience, KeepAlive: -1, LocalAddr: &net.TCPAddr{IP: net.IPv4(10, 1, byte(1+index/250), byte(1+index%250))}}
	err = c.clients.Inside(func() error {
		conn, err = dialer.Dial("tcp", routerAddress+":"+c.port)
		return err
	})
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.conns = append(c.conns, conn)
	}
	return conn, err
}

func (c *crowd) open(conn net.Conn, requests []byte) error {
	secure := tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	_ = secure.SetDeadline(time.Now().Add(patience))
	if _, err := secure.Write(requests); err != nil {
		return err
	}
	go c.read(secure)
	return secure.SetDeadline(time.Time{})
}

func (c *crowd) read(conn net.Conn) {
	defer c.lost.Add(1)
	defer conn.Close()
	for in := bufio.NewReaderSize(conn, 256); ; {
		msg, err := dso.ReadFrame(in)
		if err != nil {
			return
		}
		switch m, _ := dso.Parse(msg); {
		case m.Response && m.Rcode == 0 && m.ID != keepaliveID:
			c.accepted.Add(1)
		case m.Response || len(m.TLVs) == 0:
		case m.TLVs[0].Type == dso.TypeRetryDelay:
			return
		case m.TLVs[0].Type == dso.TypePush && c.awaited.Add(-1) == 0:
			c.arrived <- arrival{time.Now(), msg}
		}
	}
}

// await times cause until it has brought that many PUSHes, and returns the last.
func (c *crowd) await(pushes int, cause func()) (time.Duration, []byte) {
	c.awaited.Store(int64(pushes))
	timeout, began := time.After(patience), time.Now()
	cause()
	select {
	case last := <-c.arrived:
		return last.at.Sub(began), last.msg
	case <-timeout:
		c.Fatalf("%d of %d PUSHes did not come", c.awaited.Load(), pushes)
		return 0, nil
	}
}

// settle waits for the subscriptions and their first answers.
func (c *crowd) settle(subscriptions int) {
	c.awaitAccepted(subscriptions)
	time.Sleep(time.Second)
}

func (c *crowd) awaitAccepted(subscriptions int) {
	for began := time.Now(); c.accepted.Load() < int64(subscriptions) && time.Since(began) < 10*time.Second; {
		time.Sleep(time.Millisecond)
	}
}

func (c *crowd) size() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.conns)
}

func (c *crowd) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.conns {
		_ = conn.Close()
	}
	c.conns = nil
}
