package dso_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

// The vectors are worked out from the figures of RFC 8490 and RFC 8765.
const (
	counts   = "0000 0000 0000 0000"
	listName = "04'_ipp' 04'_tcp' 01'z' 00"
)

var (
	list    = wire.Question{Name: wire.MustName("_ipp._tcp.z"), Type: dns.TypePTR}
	pointer = simnet.Record("_ipp._tcp.z. 4500 PTR P._ipp._tcp.z.")
)

func ExampleSubscribe() {
	request := dso.Message{ID: 1, TLVs: []dso.TLV{dso.Subscribe(wire.Question{Name: wire.MustName("z"), Type: dns.TypePTR})}}
	fmt.Printf("%x\n", request.Bytes())
	// Output: 00013000000000000000000000400007017a00000c0001
}

func TestMessageVectors(t *testing.T) {
	timeouts := dso.Timeouts{Inactivity: 15 * time.Second, Keepalive: time.Hour}
	for want, m := range map[string]dso.Message{
		"1234 3000" + counts + "0001 0008 00003a98 0036ee80":                         {ID: 0x1234, TLVs: []dso.TLV{timeouts.TLV()}},
		"0000 3002" + counts + "0002 0004 0000ea60":                                  {Rcode: 2, TLVs: []dso.TLV{dso.RetryDelay(time.Minute)}},
		"0007 b00b" + counts:                                                         {ID: 7, Response: true, Rcode: dso.RcodeTypeNotImplemented},
		"0001 3000" + counts + "0040 0011" + listName + "000c 0001":                  {ID: 1, TLVs: []dso.TLV{dso.Subscribe(list)}},
		"0000 3000" + counts + "0042 0002 0001":                                      {TLVs: []dso.TLV{dso.Unsubscribe(1)}},
		"0000 3000" + counts + "0043 0020" + listName + "000c 0001 01'P'" + listName: {TLVs: []dso.TLV{dso.Reconfirm(pointer)}},
	} {
		if got := m.Bytes(); !bytes.Equal(got, simnet.Hex(want)) {
			t.Errorf("got %x, want %s", got, want)
		}
		if parsed, err := dso.Parse(simnet.Hex(want)); err != nil || !bytes.Equal(parsed.Bytes(), m.Bytes()) {
			t.Errorf("parse %s: %+v, %v", want, parsed, err)
		}
	}
}

func TestPushVector(t *testing.T) {
	srv := simnet.Record("P._ipp._tcp.z. 120 SRV 0 0 631 h.z.")
	got := dso.EncodePush([]wire.Change{{Record: pointer}, {Record: srv, Removed: true}})
	want := simnet.Hex("0041 0000 3000" + counts + "0041 0031" +
		listName + "000c 0001 00001194 0004 01'P' c010" + // offsets count from the DSO header
		"c027 0021 0001 ffffffff 000a 0000 0000 0277 01'h' c01a")
	if !bytes.Equal(got, want) {
		t.Errorf("got\n%x, want\n%x", got, want)
	}
	if got, want := dso.EncodeRemoveAll(list), simnet.Hex("0027 0000 3000"+counts+"0041 0017"+listName+"000c 0001 fffffffe 0000"); !bytes.Equal(got, want) {
		t.Errorf("got\n%x, want\n%x", got, want)
	}
}

func TestPushSizes(t *testing.T) {
	var changes []wire.Change
	for i := range 2000 {
		changes = append(changes, wire.Change{Record: wire.NewPTR(list.Name, 4500, wire.MustName(fmt.Sprintf("Queue %d._ipp._tcp.z", i)))})
	}
	large := wire.NewTXT(list.Name, 1, strings.Split(strings.Repeat(strings.Repeat("x", 250)+",", 36), ",")...)
	changes[1000].Record = large
	var count int
	for frames := bytes.NewReader(dso.EncodePush(changes)); frames.Len() > 0; {
		msg, _ := dso.ReadFrame(frames)
		m, _ := dso.Parse(msg)
		notifications, err := m.Notifications()
		if err != nil || len(msg) > 8192 && (len(notifications) != 1 || notifications[0].Record != large) {
			t.Fatalf("a PUSH of %d bytes with %d records: %v", len(msg), len(notifications), err)
		}
		for _, n := range notifications {
			if n.Record != changes[count].Record {
				t.Fatalf("record %d is %v", count, n)
			}
			count++
		}
	}
	if count != len(changes) {
		t.Errorf("%d of %d arrived", count, len(changes))
	}
}

func push(data string) dso.Message {
	m, _ := dso.Parse(dso.Message{TLVs: []dso.TLV{{Type: dso.TypePush, Data: simnet.Hex(data)}}}.Bytes())
	return m
}

func TestNotificationForms(t *testing.T) {
	got, err := push("01'a'00 0010 0001 fffffffe 0000" + "01'a'00 0000 00ff fffffffe 0000" +
		"01'a'00 0001 0001 80000000 0004 0a000001" + "01'a'00 002a 0001 00000000 0000").Notifications()
	if err != nil || len(got) != 3 {
		t.Fatalf("got %v, %v; the reserved TTL should be skipped", got, err)
	}
	if got[0].Action != dso.RemoveAll || got[0].Type != dns.TypeTXT || got[1].Type != dns.TypeANY || got[2].Action != dso.Add {
		t.Errorf("got %+v", got)
	}
	for name, data := range map[string]string{
		"empty":                 "",
		"add of ANY":            "01'a'00 00ff 0001 00000001 0000",
		"remove in class ANY":   "01'a'00 0001 00ff ffffffff 0004 0a000001",
		"collective with RDATA": "01'a'00 0001 0001 fffffffe 0004 0a000001",
		"cut short":             "01'a'00 0001 0001 00000001 0004 0a",
		"too long":              "01'a'00 000a 0001 00000001 4000" + strings.Repeat("00", 0x4000),
	} {
		if _, err := push(data).Notifications(); !errors.Is(err, dso.ErrFormat) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestReconfirmWithAndWithoutRDLEN(t *testing.T) {
	for _, tlv := range []string{"0043 000b 01'a'00 0001 0001 0a000001", "0043 000d 01'a'00 0001 0001 0004 0a000001"} {
		m, _ := dso.Parse(simnet.Hex("0000 3000" + counts + tlv))
		if got, err := m.Doubted(); err != nil || len(got) != 1 || got[0].String() != "a. 0 A 10.0.0.1" {
			t.Errorf("%s: got %v, %v", tlv, got, err)
		}
	}
}

func TestTimers(t *testing.T) {
	start := time.Now()
	timers := dso.NewTimers(start)
	expect := func(what string, got time.Time, want time.Duration) {
		t.Helper()
		if got.Sub(start) != want {
			t.Errorf("%s after %v, want %v", what, got.Sub(start), want)
		}
	}
	expect("default abort", timers.DelinquentAt(false), 30*time.Second)
	timers.Set(dso.Timeouts{Inactivity: time.Minute, Keepalive: time.Hour}, start)
	timers.Maintenance(start.Add(100 * time.Second))
	expect("close", timers.IdleAt(), time.Minute)
	expect("abort despite a Keepalive", timers.DelinquentAt(false), 2*time.Minute)
	expect("abort while busy", timers.DelinquentAt(true), 2*time.Hour+100*time.Second)
	timers.Set(dso.Timeouts{Inactivity: 0, Keepalive: dso.Forever}, start.Add(100*time.Second))
	expect("abort after an abrupt cut", timers.DelinquentAt(false), 105*time.Second)
	if timers.DelinquentAt(true).Sub(start) < 10*dso.Forever {
		t.Error("an infinite keepalive interval runs out")
	}
}

func TestReadFrameEndsCleanlyOnlyBetweenMessages(t *testing.T) {
	for data, want := range map[string]error{"": io.EOF, "00": io.ErrUnexpectedEOF, "ffff": io.ErrUnexpectedEOF, "0001 00": nil} {
		if _, err := dso.ReadFrame(bytes.NewReader(simnet.Hex(data))); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", data, err, want)
		}
	}
}

// FuzzParse checks that whatever is read from a PUSH survives being sent again.
func FuzzParse(f *testing.F) {
	f.Add(dso.EncodePush([]wire.Change{{Record: pointer}, {Record: simnet.Record("a. 1 SRV 0 0 1 a."), Removed: true}})[2:])
	f.Add(dso.EncodeRemoveAll(list)[2:])
	f.Add(dso.Message{TLVs: []dso.TLV{dso.Reconfirm(pointer), {Type: dso.TypePadding}}}.Bytes())
	f.Fuzz(func(t *testing.T, msg []byte) {
		m, err := dso.Parse(msg)
		if err != nil {
			return
		}
		if again, err := dso.Parse(m.Bytes()); err != nil || !bytes.Equal(again.Bytes(), m.Bytes()) {
			t.Fatalf("%x does not survive: %v", msg, err)
		}
		_, _ = m.Question()
		_, _ = m.Doubted()
		notifications, _ := m.Notifications()
		for _, n := range notifications {
			if n.Action != dso.Add || n.Len() > 16000 {
				continue
			}
			again, _ := dso.Parse(dso.EncodePush([]wire.Change{{Record: n.Record}})[2:])
			if got, err := again.Notifications(); err != nil || len(got) != 1 || got[0].Record != n.Record {
				t.Fatalf("%v came back as %v, %v", n, got, err)
			}
		}
	})
}
