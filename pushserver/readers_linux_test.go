package pushserver_test

import (
	"context"
	"encoding/binary"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

// A holdingBackend holds up its first query, so that more pile up, and a later
// one until another reader comes by.
type holdingBackend struct {
	*backend
	calls           atomic.Int32
	entered, queued chan struct{}
	overtaken       chan struct{}
	overtake        sync.Once
}

func (b *holdingBackend) Prepared([]byte, uint16, lookup.Client) *lookup.Answer {
	const afterHelpIsCalled = 1 + 4*32
	switch call := b.calls.Add(1); {
	case call == 2: // the first only shows that the server is ready
		close(b.entered)
		<-b.queued
	case call == afterHelpIsCalled:
		select {
		case <-b.overtaken:
		case <-time.After(time.Minute):
		}
	case call > afterHelpIsCalled:
		b.overtake.Do(func() { close(b.overtaken) })
	}
	return b.prepared
}

func TestAnotherReaderHelpsWithABurst(t *testing.T) {
	const burst = 200 // fits the smallest usual socket buffer
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(4))
	b := &holdingBackend{backend: newBackend(), entered: make(chan struct{}), queued: make(chan struct{}), overtaken: make(chan struct{})}
	b.prepared = lookup.NewAnswer(address.Name, []wire.Record{address}, nil, nil)
	server := pushserver.New(b, pushserver.Options{Allow: prefixes("127.0.0.0/8")})
	defer server.Shutdown(context.Background())
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.ServeUDP(socket) }()
	conn, err := net.DialUDP("udp4", nil, socket.LocalAddr().(*net.UDPAddr))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetReadBuffer(1 << 20)
	query, buf := simnet.Hex(plainDNS), make([]byte, 512)
	roundTrip(t, conn, query, buf)

	for id := range uint16(burst) {
		binary.BigEndian.PutUint16(query, id)
		_, _ = conn.Write(query)
		if id > 0 {
			continue
		}
		select {
		case <-b.entered:
		case <-time.After(time.Minute):
			close(b.queued)
			t.Fatal("the first query did not reach the backend")
		}
	}
	close(b.queued)
	_ = conn.SetReadDeadline(time.Now().Add(30 * time.Second))
	answered := map[uint16]bool{}
	for range burst {
		if _, err := conn.Read(buf); err != nil {
			t.Fatalf("%d of %d answered: %v", len(answered), burst, err)
		}
		answered[binary.BigEndian.Uint16(buf)] = true
	}
	if counted := server.Stats().Queries; len(answered) != burst || counted != 1+burst {
		t.Errorf("%d distinct answers and %d queries counted, for 1 and then %d", len(answered), counted, burst)
	}
}
