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
// goes to a backlog, with a goroutine for as long as that lasts.
type stream struct {
	net.Conn
	owner   *session
	raw     syscall.RawConn // nil if the connection is no socket
	tryOnce func(fd uintptr) bool
	owed    atomic.Int64

	mu      sync.Mutex
	unsent  []byte // what tryOnce is writing
	backlog []byte
	moved   chan struct{} // closed when the backlog shrinks
	closing bool
	flushed func() // called when a closing stream's backlog has ended
}

func newStream(conn net.Conn, owner *session) *stream {
	s := &stream{Conn: conn, owner: owner}
	if tcp, ok := conn.(*net.TCPConn); ok {
		_ = tcp.SetWriteBuffer(sendBuffer)
		s.raw, _ = tcp.SyscallConn()
		s.tryOnce = func(fd uintptr) bool {
			if n, err := syscall.Write(int(fd), s.unsent); err == nil {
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
	if s.unsent = data; idle && s.raw != nil {
		_ = s.raw.Write(s.tryOnce)
	}
	if len(s.unsent) > 0 {
		s.backlog = append(s.backlog, s.unsent...)
		if s.owed.Add(int64(len(s.unsent))); idle {
			go s.drain()
		}
	}
	s.unsent = nil
	return len(data), nil
}

// SetWriteDeadline does nothing, since Write does not wait.
func (s *stream) SetWriteDeadline(time.Time) error { return nil }

func (s *stream) drain() {
	for {
		s.mu.Lock()
		chunk := s.backlog[:min(len(s.backlog), writeChunk)]
		s.mu.Unlock()

		_ = s.Conn.SetWriteDeadline(time.Now().Add(stallTimeout))
		_, err := s.Conn.Write(chunk)
		_ = s.Conn.SetWriteDeadline(time.Time{})

		s.mu.Lock()
		if s.backlog = s.backlog[len(chunk):]; err != nil || len(s.backlog) == 0 {
			s.backlog = nil
		}
		s.owed.Store(int64(len(s.backlog)))
		if s.moved != nil {
			close(s.moved)
			s.moved = nil
		}
		s.closing = s.closing || err != nil
		done, closing, flushed := s.backlog == nil, s.closing, s.flushed
		s.mu.Unlock()

		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			s.owner.dropAsSlow()
		case !done:
			s.owner.noteProgress()
			continue
		case closing:
			_ = s.Conn.Close()
		default:
			s.owner.flush()
		}
		if flushed != nil {
			flushed()
		}
		return
	}
}

func (s *stream) Read(buf []byte) (int, error) {
	s.awaitRoom()
	return s.Conn.Read(buf)
}

// awaitRoom waits while the client is far behind in reading.
func (s *stream) awaitRoom() {
	for s.owed.Load() > readPause {
		s.mu.Lock()
		if s.moved == nil {
			s.moved = make(chan struct{})
		}
		moved, behind := s.moved, s.owed.Load() > readPause
		s.mu.Unlock()
		if behind {
			<-moved
		}
	}
}

// Close closes the connection once the backlog is written.
func (s *stream) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing = true; s.owed.Load() > 0 {
		return nil
	}
	return s.Conn.Close()
}

// afterBacklog calls then when a closed stream has written its backlog, which
// may take no longer than patience.
func (s *stream) afterBacklog(patience time.Duration, then func()) {
	s.mu.Lock()
	if s.owed.Load() == 0 {
		s.mu.Unlock()
		then()
		return
	}
	defer s.mu.Unlock()
	timer := time.AfterFunc(patience, s.reset)
	s.flushed = func() {
		timer.Stop()
		then()
	}
}

// reset aborts the connection with a TCP RST (RFC 8490 §5.3).
func (s *stream) reset() {
	if tcp, ok := s.Conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	_ = s.Conn.Close()
}
