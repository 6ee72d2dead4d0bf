package dso

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"
)

// AppendFrame appends msg to dst behind the length that precedes every DNS
// message on a stream (RFC 1035 §4.2.2).
func AppendFrame(dst, msg []byte) []byte {
	return append(binary.BigEndian.AppendUint16(dst, uint16(len(msg))), msg...)
}

// ReadFrame reads one message from a stream. Memory follows the bytes that
// arrive, not the length that is claimed.
func ReadFrame(r io.Reader) ([]byte, error) {
	var prefix [2]byte
	_, err := io.ReadFull(r, prefix[:])
	if err != nil {
		return nil, err
	}
	var msg []byte
	for length := int(binary.BigEndian.Uint16(prefix[:])); len(msg) < length; {
		have, next := len(msg), min(length, max(2*len(msg), 1024))
		msg = slices.Grow(msg, next-have)[:next]
		_, err := io.ReadFull(r, msg[have:])
		if errors.Is(err, io.EOF) {
			return nil, io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, err
		}
	}
	return msg, nil
}
