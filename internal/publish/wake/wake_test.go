package wake

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

var (
	tv    = net.HardwareAddr{2, 0, 0, 0, 0, 7}
	magic = "\xff\xff\xff\xff\xff\xff" + strings.Repeat(string(tv), 16)
)

// rebuilt has what is relayed for each payload.
var rebuilt = map[string]string{
	magic:                                  magic,
	magic + "secret":                       magic + "secret",
	magic + "pass":                         magic + "pass",
	magic + "\n":                           magic,
	"header\xff\xff" + magic:               magic,
	magic + "secret and much more":         magic + "secret",
	magic[:50] + magic:                     magic,
	"":                                     "",
	magic[1:]:                              "",
	magic[:101] + "\x08":                   "",
	strings.Repeat("\xff", 200):            "",
	magic[:6] + strings.Repeat("\x00", 96): "",
}

func TestAPacketIsRebuiltFromItsMACAndPassword(t *testing.T) {
	for payload, want := range rebuilt {
		if p, ok := Parse([]byte(payload)); ok != (want != "") || ok && string(p.Bytes()) != want {
			t.Errorf("%q: %v, %v", payload, p, ok)
		}
	}
}

func FuzzParse(f *testing.F) {
	for payload := range rebuilt {
		f.Add([]byte(payload))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		p, ok := Parse(payload)
		if !ok {
			return
		}
		sent := p.Bytes()
		if again, _ := Parse(sent); !bytes.Contains(payload, sent) || !bytes.Equal(again.Bytes(), sent) {
			t.Errorf("%q became %q", payload, sent)
		}
		if other, wakesTwo := Parse(sent[1:]); wakesTwo {
			t.Errorf("%q also wakes %v", sent, other.MAC)
		}
	})
}

// newRelay leads from guest (1) and lan (2) to iot, where only tv may be woken.
func newRelay(sendErr error) *Relay {
	named := func(name string, index int) ifwatch.Interface {
		return ifwatch.Interface{Interface: net.Interface{Name: name, Index: index}}
	}
	isTV := func(_ netip.Addr, mac net.HardwareAddr) bool { return slices.Equal(mac, tv) }
	r := &Relay{send: func([]byte, ifwatch.Interface, uint16) error { return sendErr }}
	r.SetRoutes([]Route{{named("guest", 1), named("iot", 3), isTV}, {named("lan", 2), named("iot", 3), isTV}})
	return r
}

func from(index int, host byte, payload string) datagram {
	return datagram{payload: []byte(payload), sender: netip.AddrFrom4([4]byte{10, 0, byte(index), host}), port: 9, index: index, ttl: 64}
}

func TestEachMagicPacketFromATargetIsCountedOnce(t *testing.T) {
	r := newRelay(nil)
	relayed := from(1, 5, magic)
	relayed.ttl = relayedTTL
	for _, d := range []datagram{from(1, 5, magic), from(1, 5, strings.ReplaceAll(magic, "\x07", "\x08")), from(1, 5, "hello"), from(3, 5, magic), relayed} {
		r.handle(d)
	}
	if got := r.Counts("guest"); got != (Counts{Relayed: 1, Refused: 1}) {
		t.Errorf("%+v", got)
	}
	r = newRelay(errors.New("no buffer space"))
	r.handle(from(1, 5, magic))
	if got := r.Counts("guest"); got != (Counts{Failed: 1}) {
		t.Errorf("%+v", got)
	}
}

func TestAFloodLeavesRoomForOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRelay(nil)
		for range 100 {
			r.handle(from(1, 5, magic))
		}
		if got := r.Counts("guest"); got != (Counts{Relayed: 20, Limited: 80}) {
			t.Errorf("from one address: %+v", got)
		}
		for host := range byte(200) {
			r.handle(from(1, host, magic))
		}
		r.handle(from(2, 5, magic))
		flooded := r.Counts("guest").Relayed
		if lan := r.Counts("lan"); flooded > 50 || lan.Relayed != 1 {
			t.Errorf("%d from guest, and from lan %+v", flooded, lan)
		}
		time.Sleep(time.Second)
		r.handle(from(1, 5, magic))
		if got := r.Counts("guest").Relayed; got != flooded+1 {
			t.Errorf("%d after a second, and %d before", got, flooded)
		}
	})
}
