package wire

import "encoding/binary"

// Compression says which names a [Builder] compresses.
type Compression int

const (
	// CompressNone writes every name in full.
	CompressNone Compression = iota
	// CompressUnicast compresses owner names and the RDATA of RFC 1035's
	// types (RFC 3597 §4).
	CompressUnicast
	// CompressMulticast also compresses SRV and the other types of RFC 6762
	// §18.14, as mDNS and DNS Push do.
	CompressMulticast
)

const maxPointerOffset = 1<<14 - 1

// A Builder writes a message of limited size. It compresses only against
// names of the same case, so every name arrives byte for byte.
type Builder struct {
	// Limit is the length that the message may reach.
	Limit int

	buf         []byte
	compression Compression
	offsets     map[Name]int
	fresh       []Name // offsets noted by the item being written
	question    Name
}

// NewBuilder returns a Builder whose message starts with reserve zero bytes
// for the caller to fill in.
func NewBuilder(reserve, limit int, compression Compression) *Builder {
	return &Builder{Limit: limit, buf: make([]byte, reserve, reserve+256), compression: compression, offsets: map[Name]int{}}
}

// EchoOwner makes records owned by name point at the message's first
// question, so that they take its case. No other name points there.
func (b *Builder) EchoOwner(name Name) { b.question = name }

// Bytes returns the message so far.
func (b *Builder) Bytes() []byte { return b.buf }

// Question adds a question if it fits.
func (b *Builder) Question(q Question, class uint16) bool {
	mark := len(b.buf)
	b.name(q.Name, true)
	b.buf = binary.BigEndian.AppendUint16(b.buf, q.Type)
	b.buf = binary.BigEndian.AppendUint16(b.buf, class)
	return b.commit(mark)
}

// Record adds a record if it fits.
func (b *Builder) Record(r Record, class uint16) bool {
	mark := len(b.buf)
	if !b.question.IsRoot() && r.Name.Equal(b.question) {
		b.pointer(HeaderLen)
	} else {
		b.name(r.Name, true)
	}
	b.buf = binary.BigEndian.AppendUint16(b.buf, r.Type)
	b.buf = binary.BigEndian.AppendUint16(b.buf, class)
	b.buf = binary.BigEndian.AppendUint32(b.buf, r.TTL)
	b.buf = append(b.buf, 0, 0)
	start := len(b.buf)
	if f, ok := r.fields(); ok {
		needs := layoutOf(r.Type).compress
		b.buf = append(b.buf, f.before...)
		for _, name := range f.names[:f.count] {
			b.name(name, needs != CompressNone && needs <= b.compression)
		}
		b.buf = append(b.buf, f.after...)
	} else {
		b.buf = append(b.buf, r.Data...)
	}
	binary.BigEndian.PutUint16(b.buf[start-2:], uint16(len(b.buf)-start))
	return b.commit(mark)
}

func (b *Builder) name(n Name, compress bool) {
	if !compress || b.compression == CompressNone {
		b.buf = n.Append(b.buf)
		return
	}
	for !n.IsRoot() {
		if offset, ok := b.offsets[n]; ok {
			b.pointer(offset)
			return
		}
		if len(b.buf) <= maxPointerOffset {
			b.offsets[n] = len(b.buf)
			b.fresh = append(b.fresh, n)
		}
		var label string
		label, n = n.Cut()
		b.buf = append(append(b.buf, byte(len(label))), label...)
	}
	b.buf = append(b.buf, 0)
}

func (b *Builder) pointer(offset int) {
	b.buf = binary.BigEndian.AppendUint16(b.buf, pointerBits<<8|uint16(offset))
}

// commit keeps what was written since mark, or undoes it if it does not fit.
func (b *Builder) commit(mark int) bool {
	fits := len(b.buf) <= b.Limit
	if !fits {
		b.buf = b.buf[:mark]
		for _, name := range b.fresh {
			delete(b.offsets, name)
		}
	}
	b.fresh = b.fresh[:0]
	return fits
}
