package pushserver

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// behindAfter is how many full batches in a row show that a reader is not
// keeping up. After fewer, a helper would be woken to find nothing.
const behindAfter = 4

// udpReaders are those of one socket. One waits for queries. Helpers, up to one
// reader for each processor, join while batches come full and leave when one
// does not, so a light load wakes a single thread. They share the socket, since
// with SO_REUSEPORT a second proxy could bind the port unnoticed.
type udpReaders struct {
	server     *Server
	socket     *udpSocket
	spare      sync.Pool // of *udpReader
	maxHelpers int32
	helping    atomic.Int32
	helpers    sync.WaitGroup
}

func (s *Server) newUDPReaders(socket *udpSocket) *udpReaders {
	return &udpReaders{server: s, socket: socket, maxHelpers: int32(runtime.GOMAXPROCS(0) - 1)}
}

// answer responds to the batch that reader has just received.
func (u *udpReaders) answer(reader *udpReader, batch []datagram) {
	o := u.server.options.Load()
	var screened uint64 // added once, as all processors share the counter
	for i := range batch {
		if u.server.answerDatagram(o, u.socket, &batch[i]) {
			screened++
		}
	}
	u.server.counters.queries.Add(screened)
	reader.respond(batch)
}

// notePace returns how many full batches a reader has had in a row, given that
// number before batch, and gets help if it is behind.
func (u *udpReaders) notePace(full int, batch []datagram) int {
	switch {
	case len(batch) < batchLen:
		return 0
	case full+1 < behindAfter:
		return full + 1
	}
	u.addHelper()
	return 0
}

func (u *udpReaders) addHelper() {
	helping := u.helping.Load()
	if helping >= u.maxHelpers {
		return
	}
	added := u.helping.CompareAndSwap(helping, helping+1)
	if added {
		u.helpers.Go(u.help)
	}
}

func (u *udpReaders) help() {
	defer u.helping.Add(-1)
	reader, ok := u.spare.Get().(*udpReader)
	if !ok {
		reader = u.socket.newReader()
	}
	defer u.spare.Put(reader)
	for full := 0; ; {
		batch := reader.receiveQueued()
		full = u.notePace(full, batch)
		u.answer(reader, batch)
		if len(batch) < batchLen {
			return
		}
	}
}
