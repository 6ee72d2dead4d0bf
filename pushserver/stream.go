package pushserver

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// readPause is the backlog at which a client's requests stop being read.
	readPause = 64 << 10
	// sendBuffer caps the kernel memory that a stalled client can pin.
	sendBuffer = 128 << 10
	writeChunk = 16 << 10
)

// A stream is a connection whose Write never waits, so that a few goroutines
// can write to thousands of clients. What the kernel does not take at once
// goes to a backlog, with a goroutine for as long as that lasts. It calls
// nobody: whoever cares about the backlog waits for it.
type stream struct {
	net.Conn
	raw     syscall.RawConn // nil if the connection is no socket
	tryOnce func(fd uintptr) bool
	owed    atomic.Int64
	stalled atomic.Bool // it was reset since the client took nothing

	mu      sync.Mutex
	unsent  []byte // what tryOnce is writing
	backlog []byte
	moved   chan struct{} // closed when the backlog shrinks
	closing bool
}

func newStream(conn net.Conn) *stream {
	s := &stream{Conn: conn}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(sendBuffer)
		s.raw, _ = tcp.SyscallConn()
		s.tryOnce = func(fd uintptr) bool {
			n, err := syscall.Write(int(fd), s.unsent)
			if err == nil {
				s.unsent = s.unsent[n:]
			}
			return true // an error will show again when the backlog is written
		}
	}
	return s
}

func (s *stream) Write(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing {
		return 0, net.ErrClosed
	}
	idle := s.owed.Load() == 0
	s.unsent = data
	if idle && s.raw != nil {
		_ = s.raw.Write(s.tryOnce)
	}
	if len(s.unsent) > 0 {
		s.backlog = append(s.backlog, s.unsent...)
		s.owed.Add(int64(len(s.unsent)))
		if idle {
			go s.drain()
		}
	}
	s.unsent = nil
	return len(data), nil
}

// SetWriteDeadline does nothing, since Write does not wait.
func (s *stream) SetWriteDeadline(time.Time) error { return nil }

func (s *stream) drain() {
	for more := true; more; {
		s.mu.Lock()
		chunk := s.backlog[:min(len(s.backlog), writeChunk)]
		s.mu.Unlock()

		_ = s.Conn.SetWriteDeadline(time.Now().Add(stallTimeout))
		_, err := s.Conn.Write(chunk)
		_ = s.Conn.SetWriteDeadline(time.Time{})
		if errors.Is(err, os.ErrDeadlineExceeded) {
			s.stalled.Store(true)
			s.reset()
		}
		more = s.advance(len(chunk), err)
	}
}

// advance takes a write off the backlog, and reports whether any is left.
func (s *stream) advance(written int, err error) (more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.backlog = s.backlog[written:]
	s.closing = s.closing || err != nil
	if err != nil || len(s.backlog) == 0 {
		s.backlog = nil
		if s.closing {
			_ = s.Conn.Close()
		}
	}
	s.owed.Store(int64(len(s.backlog)))
	if s.moved != nil {
		close(s.moved)
		s.moved = nil
	}
	return s.backlog != nil
}

func (s *stream) Read(buf []byte) (int, error) {
	s.awaitRoom()
	return s.Conn.Read(buf)
}

// awaitRoom waits while the client is far behind in reading.
func (s *stream) awaitRoom() {
	for s.owed.Load() > readPause {
		s.awaitProgress(readPause)
	}
}

// awaitProgress waits for the backlog to shrink, if it is longer than floor.
func (s *stream) awaitProgress(floor int64) {
	s.mu.Lock()
	if s.owed.Load() <= floor {
		s.mu.Unlock()
		return
	}
	if s.moved == nil {
		s.moved = make(chan struct{})
	}
	moved := s.moved
	s.mu.Unlock()
	<-moved
}

// Close closes the connection once the backlog is written.
func (s *stream) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closing = true
	if s.owed.Load() > 0 {
		return nil
	}
	return s.Conn.Close()
}

// awaitEmpty waits for the backlog to be written, and resets the connection if
// that takes longer than patience.
func (s *stream) awaitEmpty(patience time.Duration) {
	timer := time.AfterFunc(patience, s.reset)
	defer timer.Stop()
	for s.owed.Load() > 0 {
		s.awaitProgress(0)
	}
}

// reset aborts the connection with a TCP RST (RFC 8490 §5.3).
func (s *stream) reset() {
	if tcp, ok := s.Conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	_ = s.Conn.Close()
}
