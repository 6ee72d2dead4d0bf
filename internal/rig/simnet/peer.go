package simnet

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

// Hex reads bytes written in hex, with any spaces, and text between 'quotes'.
func Hex(text string) (data []byte) {
	for i, part := range strings.Split(text, "'") {
		if i%2 == 1 {
			data = append(data, part...)
			continue
		}
		decoded, err := hex.DecodeString(strings.Join(strings.Fields(part), ""))
		if err != nil {
			panic(err)
		}
		data = append(data, decoded...)
	}
	return data
}

// A Peer is one end of a stream, played by hand in bytes.
type Peer struct {
	net.Conn
	TB testing.TB
}

// Send sends a message, written for [Hex], behind its length.
func (p Peer) Send(message string) {
	p.TB.Helper()
	p.SendBytes(Hex(message))
}

// SendBytes sends a message behind its length.
func (p Peer) SendBytes(msg []byte) {
	p.TB.Helper()
	if _, err := p.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(msg))), msg...)); err != nil {
		p.TB.Fatalf("send: %v", err)
	}
}

// Next returns the next message, if one comes in time.
func (p Peer) Next(within time.Duration) ([]byte, error) {
	_ = p.SetReadDeadline(time.Now().Add(within))
	var length [2]byte
	if _, err := io.ReadFull(p, length[:]); err != nil {
		return nil, err
	}
	msg := make([]byte, binary.BigEndian.Uint16(length[:]))
	_, err := io.ReadFull(p, msg)
	return msg, err
}

// Receive returns the next message.
func (p Peer) Receive() []byte {
	p.TB.Helper()
	msg, err := p.Next(10 * time.Second)
	if err != nil {
		p.TB.Fatalf("receive: %v", err)
	}
	return msg
}

// Expect fails unless the next message is exactly this one.
func (p Peer) Expect(message string) {
	p.TB.Helper()
	if got, want := p.Receive(), Hex(message); string(got) != string(want) {
		p.TB.Fatalf("received\n%x, want\n%x", got, want)
	}
}

// ExpectSilence fails if anything happens for a while.
func (p Peer) ExpectSilence(d time.Duration) {
	p.TB.Helper()
	if msg, err := p.Next(d); !errors.Is(err, os.ErrDeadlineExceeded) {
		p.TB.Fatalf("want silence for %v, got %x, %v", d, msg, err)
	}
}

// ExpectReset fails unless the next thing is a TCP RST. It returns the wait.
func (p Peer) ExpectReset(within time.Duration) time.Duration {
	p.TB.Helper()
	began := time.Now()
	if msg, err := p.Next(within); !errors.Is(err, syscall.ECONNRESET) {
		p.TB.Fatalf("want a reset within %v, got %x, %v", within, msg, err)
	}
	return time.Since(began)
}
