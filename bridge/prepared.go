package bridge

import (
	"encoding/binary"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/smallmap"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	// preparedFor bounds how stale additional records can be, and makes a
	// polled question come by the bridge often enough to stay warm.
	preparedFor      = time.Second
	maxPreparedBytes = 4 << 20
)

type keySet = smallmap.Map[string, struct{}]

// prepared holds encoded answers, so that a repeated query costs one map
// lookup. An answer goes as soon as its view changes.
type prepared struct {
	mu      sync.RWMutex
	answers map[string]preparedAnswer
	bytes   int
	classes *access.Classifier
	timer   *time.Timer
}

type preparedAnswer struct {
	*lookup.Answer
	demand *demand // nil if a fresh query could add nothing
}

// Prepared returns the answer to a question if it is ready, and otherwise nil.
// name is uncompressed wire form. It does not wait for a link or, except to
// remember a new asker, allocate. A question that calls for a fresh query is not ready.
func (b *Bridge) Prepared(name []byte, rrtype uint16, client lookup.Client) *lookup.Answer {
	var buf [320]byte
	p := &b.prepared
	p.mu.RLock()
	answer := p.answers[string(p.appendKey(buf[:0], name, rrtype, client))]
	p.mu.RUnlock()
	if answer.demand != nil && !b.pollers.absorb(answer.demand, client.Subnet.Addr()) {
		return nil
	}
	return answer.Answer
}

// appendKey covers everything that an answer depends on.
func (p *prepared) appendKey(key, name []byte, rrtype uint16, client lookup.Client) []byte {
	key = binary.BigEndian.AppendUint16(wire.AppendFolded(key, name), rrtype)
	local := client.Local.As16()
	key = append(append(key, local[:]...), 0)
	if client.DNSSEC {
		key[len(key)-1] = 1
	}
	return p.classes.AppendClass(key, client)
}

func (p *prepared) keep(q wire.Question, client lookup.Client, answer preparedAnswer, out *outlet) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bytes > maxPreparedBytes {
		return
	}
	if p.answers == nil {
		p.answers = map[string]preparedAnswer{}
		p.timer = time.AfterFunc(preparedFor, p.clear)
	}
	key := string(p.appendKey(nil, q.Name.Append(nil), q.Type, client))
	const overhead = 256
	_, body := answer.Fit(1 << 16)
	p.answers[key], p.bytes = answer, p.bytes+len(key)+len(body)+overhead
	if out != nil {
		out.prepared.Set(key, struct{}{})
	}
}

func (p *prepared) forget(out *outlet) {
	if out.prepared.Len() == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for key := range out.prepared.All() {
		delete(p.answers, key)
	}
	out.prepared = keySet{}
}

func (p *prepared) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answers, p.bytes = nil, 0
}

func (p *prepared) reset(classes *access.Classifier) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answers, p.bytes, p.classes = nil, 0, classes
	if p.timer != nil {
		p.timer.Stop()
	}
}
