package drafts_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/publish/drafts"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

const (
	subscribe = " 0040 0011" + list + "000c 0001"
	reconfirm = " 0043 0022" + list + "000c 0001 000f" + instance
)

func TestMessagesAnsweredAtTheEdgeResetTheTimers(t *testing.T) {
	for title, test := range map[string]struct {
		dialect           drafts.Dialect
		request, response string
	}{
		"unknown UNSUBSCRIBE": {drafts.Push2017, counts + "0042 0002 0009", "b003" + counts},
		"foreign RECONFIRM":   {drafts.Signal05, counts + "8043 000d" + foreign + "0001 0001 0004 0a000009", "b009" + counts},
		"malformed TLV":       {drafts.Push2017, counts + "0042 0009", "b001" + counts},
		"short Idle Timeout":  {drafts.Signal01, "0001 0001 00", "b001 0001 0000"},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, test.dialect, func(b bench) {
				for range 4 {
					b.Send("0001 3000" + test.request)
					b.Expect("0001" + test.response)
					b.ExpectSilence(14 * second)
				}
			})
		})
	}
	simulate(t, drafts.Signal01, func(b bench) {
		b.Send("0001 3000 0001 0004 0001d4c0")
		b.Expect("0001 b000 0001 0004 0001d4c0")
		b.ExpectSilence(50 * second)
		b.proxy.Options.Timeouts.Inactivity = 20 * second
		b.proxy.Server.Configure(b.proxy.Options)
		b.Expect("0001 3000 0001 0004 00009c40")
		b.Send("0001 b000 0001 0000")
		if got := b.ExpectReset(time.Minute); got != 40*second {
			b.TB.Errorf("aborted %v after the response", got)
		}
	})
}

func TestAKeepaliveIsNoActivity(t *testing.T) {
	simulate(t, drafts.Signal05, func(b bench) {
		for range 3 {
			b.Send("0001 3000" + counts + "8001 0008 00003a98 00003a98")
			b.Receive()
			b.ExpectSilence(9 * second)
		}
		if got := b.ExpectReset(time.Minute); got != 3*second {
			b.TB.Errorf("aborted %v after the 27 s", got)
		}
	})
}

func TestAMessageThatStallsIsAborted(t *testing.T) {
	simulate(t, drafts.Push2017, func(b bench) {
		b.Send("0001 3000" + counts + subscribe)
		b.Receive()
		b.Receive()
		_, _ = b.Write([]byte{0xFF})
		if got := b.ExpectReset(time.Minute); got != 10*second {
			b.TB.Errorf("aborted after %v", got)
		}
	})
}

func TestALongMessageMayComeFirst(t *testing.T) {
	name := strings.Repeat("3c'"+strings.Repeat("x", 60)+"'", 4) + "01'z' 00"
	simulate(t, drafts.Push2017, func(b bench) {
		b.Send("0001 3000" + counts + "0040 00fb" + name + "0010 0001")
		b.Expect("0001 b000" + counts)
	})
}

func TestPushIDsAreNotReusedWhileUnanswered(t *testing.T) {
	push := dso.EncodeRemoveAll(simnet.Record("z. 1 IN A 10.0.0.9").Question())
	for _, answering := range []bool{true, false} {
		t.Run(fmt.Sprint("answering ", answering), func(t *testing.T) {
			client := &scriptedConn{}
			server := drafts.Push2017.Translate(client, nil)
			unanswered := map[uint16]bool{}
			for i := range 70_000 {
				_, _ = server.Write(push)
				msg, _ := dso.ReadFrame(&client.received)
				id := binary.BigEndian.Uint16(msg)
				if unanswered[id] {
					t.Fatalf("message %d has ID %d again", i, id)
				}
				if string(msg[2:]) == string(simnet.Hex("3002"+counts+"0000 0004 0000ea60")) && !answering {
					return
				}
				unanswered[id] = !answering || i == 0
				if !unanswered[id] {
					client.sent.Write(dso.AppendFrame(nil, dso.Message{ID: id, Response: true}.Bytes()))
					_, _ = dso.ReadFrame(server)
				}
			}
		})
	}
}

func TestACancelledSubscriptionEndsTheSession(t *testing.T) {
	simulate(t, drafts.Signal05, func(b bench) {
		b.Send("0001 3000" + counts + subscribe)
		b.Receive()
		b.proxy.Bridge.Configure(bridge.Config{})
		b.Expect("0002 3000" + counts + "8041 0026" + list + "000c 00fe 00000000 000f" + instance)
		b.Expect("0003 3005" + counts + "0000 0004 00000000")

		b.proxy.Bridge.Configure(b.proxy.Config)
		b.Send("0002 3000" + counts + subscribe)
		synctest.Wait()
		if got := b.proxy.Server.Stats().Subscriptions; got != 0 {
			b.TB.Errorf("%d subscriptions after the Retry Delay", got)
		}
		if got := b.ExpectReset(time.Minute); got != 5*second {
			b.TB.Errorf("aborted after %v", got)
		}
	})
}

func TestAReconfirmEstablishesASession(t *testing.T) {
	simulate(t, drafts.Push2017, func(b bench) {
		b.Send("0001 3000" + counts + "0033 0000")
		b.Expect("0001 b00b" + counts)
		b.Send("0002 3000" + counts + reconfirm)
		b.Expect("0002 b000" + counts)
		go b.proxy.Server.Shutdown(context.Background())
		b.Expect("0001 3000" + counts + "0000 0004 000003e8")
	})
	simulate(t, drafts.Push2017, func(b bench) {
		b.proxy.Options.Timeouts.Inactivity = 5 * second
		b.proxy.Server.Configure(b.proxy.Options)
		b.Send("0002 3000" + counts + reconfirm)
		b.Expect("0002 b000" + counts)
		b.Expect("0001 3000" + counts + "0001 0008 00001388 0036ee80")
	})
}

func TestRefusedQueries(t *testing.T) {
	for _, test := range []struct {
		dialect         drafts.Dialect
		question, flags string
	}{
		{drafts.Push2017, foreign + "0001 0001", "8009"},
		{drafts.Signal05, foreign + "0001 0001", "8009"},
		{drafts.Push2017, list + "000c 0003", "8004"},
		{drafts.Push2017, list + "00fc 0001", "8005"},
		{drafts.Signal01, foreign + "0001 0001", "8005"},
	} {
		simulate(t, test.dialect, func(b bench) {
			b.Send("0001 0000 0001 0000 0000 0000" + test.question)
			b.Expect("0001" + test.flags + "0001 0000 0000 0000" + test.question)
		})
	}
}

func TestAReconfirmThatOutgrowsAMessage(t *testing.T) {
	name := simnet.Hex("3c'" + strings.Repeat("x", 60) + "' 01'z' 00")
	rdata := simnet.Hex("0001 c000 ff00") // an SVCB whose target is its owner
	filler := 0xFFFF - 16 - len(name) - 6 - len(rdata) - 2
	rdata = append(binary.BigEndian.AppendUint16(rdata, uint16(filler)), make([]byte, filler)...)
	simulate(t, drafts.Signal05, func(b bench) {
		b.Send(fmt.Sprintf("0001 3000 %s 8043 ffef %x 0040 0001 %04x %x", counts, name, len(rdata), rdata))
		b.Expect("0001 b001" + counts)
		b.ExpectSilence(second)
	})
}

// A scriptedConn is a client that costs no goroutine.
type scriptedConn struct {
	net.Conn
	sent, received bytes.Buffer
}

func (c *scriptedConn) Read(buf []byte) (int, error)   { return c.sent.Read(buf) }
func (c *scriptedConn) Write(data []byte) (int, error) { return c.received.Write(data) }
func (*scriptedConn) SetReadDeadline(time.Time) error  { return nil }
