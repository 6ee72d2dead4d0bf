package wake

import (
	"bytes"
	"net"
	"slices"
)

const (
	macLen = 6
	// repeats is how often a magic packet gives its MAC.
	repeats = 16
)

// syncStream comes before the MACs.
var syncStream = bytes.Repeat([]byte{0xff}, macLen)

// A Packet is all that a magic packet says.
type Packet struct {
	MAC net.HardwareAddr
	// Password is SecureOn's, of 4 or 6 bytes, or empty.
	Password []byte
}

// Parse finds the first magic packet anywhere in payload, as a network card does.
// The result refers to payload.
func Parse(payload []byte) (p Packet, ok bool) {
	for rest := payload; len(rest) >= len(syncStream)+repeats*macLen; rest = rest[1:] {
		body, isSynced := bytes.CutPrefix(rest, syncStream)
		if !isSynced {
			continue
		}
		mac, macs, after := body[:macLen], body[:repeats*macLen], body[repeats*macLen:]
		isRepeated := bytes.Equal(macs[macLen:], macs[:len(macs)-macLen])
		if isRepeated && isOfOneCard(mac) {
			return Packet{mac, passwordIn(after)}, true
		}
	}
	return Packet{}, false
}

// isOfOneCard also keeps a MAC from passing for more of the sync stream, by which
// one packet could wake a second device.
func isOfOneCard(mac []byte) bool {
	isGroup := mac[0]&1 != 0
	return !isGroup && [macLen]byte(mac) != [macLen]byte{}
}

func passwordIn(trailer []byte) []byte {
	for _, length := range []int{6, 4} {
		if len(trailer) >= length {
			return trailer[:length]
		}
	}
	return nil
}

// Bytes returns the payload, with nothing around it.
func (p Packet) Bytes() []byte {
	return slices.Concat(syncStream, bytes.Repeat(p.MAC, repeats), p.Password)
}
