package drafts_test

import (
	"context"
	"crypto/tls"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/internal/publish/drafts"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestMain(m *testing.M) { simnet.Main(m) }

// The vectors are worked out from each draft's text.
const (
	counts   = " 0000 0000 0000 0000 "
	list     = " 04'_ipp' 04'_tcp' 01'z' 00 "
	instance = " 01'P'" + list
	foreign  = " 01'y' 00 "
	second   = time.Second
)

type bench struct {
	simnet.Peer
	proxy  *simnet.Proxy
	device *simnet.Device
}

func simulate(t *testing.T, dialect drafts.Dialect, test func(b bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		network := simnet.NewNetwork(t)
		zone, _ := network.Zone("z")
		b := bench{proxy: simnet.NewProxy(t, zone), device: network.Device(simnet.Quirks{}, simnet.Printer("P", "h", "10.0.0.9")...)}
		conn, _ := b.proxy.Listen(func(conn net.Conn) net.Conn { return dialect.Translate(conn, b.proxy.Bridge.Serves) }).Connect("10.0.0.2")
		b.Peer = simnet.Peer{TB: t, Conn: tls.Client(conn, b.proxy.Trust)}
		test(b)
	})
}

// withAck returns the type of a TLV that wants a response.
func withAck(dialect drafts.Dialect, tlvType string) string {
	if dialect == drafts.Signal05 {
		return "80" + tlvType
	}
	return "00" + tlvType
}

func TestPushLifeCycle(t *testing.T) {
	for _, dialect := range []drafts.Dialect{drafts.Push2017, drafts.Signal05} {
		t.Run(string(dialect), func(t *testing.T) {
			simulate(t, dialect, func(b bench) {
				request := func(id, tlvType, rest string) string { return id + "3000" + counts + withAck(dialect, tlvType) + rest }
				b.Send(request("0007", "01", "0008 00003a98 0000ea60"))
				b.Expect("0007 b000" + counts + "0001 0008 00003a98 0000ea60")
				b.Send(request("0000", "40", "0011"+list+"000c 0001")) // zero is an ID like any other
				b.Expect("0000 b000" + counts)
				b.Expect(request("0001", "41", "0026"+list+"000c 0001 00001194 000f"+instance))
				b.Send("0001 b000" + counts)

				b.device.Unplug()
				b.Send(request("0008", "43", "0022"+list+"000c 0001 000f"+instance))
				b.Expect("0008 b000" + counts)
				b.Expect(request("0002", "41", "0026"+list+"000c 00fe 00000000 000f"+instance))
				b.Send("0002 b000" + counts)

				b.Send(request("0009", "42", "0002 0000"))
				b.Expect("0009 b000" + counts)
				b.Send(request("000a", "42", "0002 0000"))
				b.Expect("000a b003" + counts)
				if got := b.proxy.Server.Stats().Subscriptions; got != 0 {
					b.TB.Errorf("%d subscriptions", got)
				}
				go b.proxy.Server.Shutdown(context.Background())
				b.Expect("0003 3000" + counts + "0000 0004 000003e8")
			})
		})
	}
}

func TestResponseCodes(t *testing.T) {
	for title, test := range map[string]struct{ tlvType, rest, response string }{
		"foreign SUBSCRIBE":       {"40", "0007" + foreign + "000c 0001", "b009" + counts + "0000 0004 000493e0"},
		"foreign RECONFIRM":       {"43", "000d" + foreign + "0001 0001 0004 0a000009", "b009" + counts},
		"RECONFIRM comes first":   {"43", "0022" + list + "000c 0001 000f" + instance, "b000" + counts},
		"RECONFIRM without RDLEN": {"43", "0020" + list + "000c 0001" + instance, "b001" + counts},
		"RECONFIRM of ANY":        {"43", "0013" + list + "00ff 0001 0000", "b001" + counts},
		"SUBSCRIBE in class CH":   {"40", "0011" + list + "000c 0003", "b004" + counts + "0000 0004 0036ee80"},
		"RECONFIRM in class CH":   {"43", "0022" + list + "000c 0003 000f" + instance, "b004" + counts},
		"SUBSCRIBE to a pointer":  {"40", "0006 c000 000c 0001", "b001" + counts + "0000 0004 000493e0"},
		"unknown type":            {"33", "0000", "b00b" + counts},
		"padding":                 {"42", "0002 0001 0002 0001 00", "b003" + counts + "0002 01c4" + strings.Repeat("00", 452)},
	} {
		for _, dialect := range []drafts.Dialect{drafts.Push2017, drafts.Signal05} {
			t.Run(title+" in "+string(dialect), func(t *testing.T) {
				simulate(t, dialect, func(b bench) {
					b.Send("0005 3000" + counts + withAck(dialect, test.tlvType) + test.rest)
					b.Expect("0005" + test.response)
					b.ExpectSilence(second)
				})
			})
		}
	}
}

func TestWithoutTheAcknowledgementBitThereIsNoResponse(t *testing.T) {
	simulate(t, drafts.Signal05, func(b bench) {
		b.Send("0001 3000" + counts + "0040 0011" + list + "000c 0001")
		b.Expect("0001 3000" + counts + "8041 0026" + list + "000c 0001 00001194 000f" + instance)
		b.Send("0002 3000" + counts + "0042 0002 0001")
		b.Send("0003 3000" + counts + "0042 0009 0001") // runs past the end
		synctest.Wait()
		b.device.Goodbye()
		b.ExpectSilence(5 * second)
	})
}

func TestFatalErrors(t *testing.T) {
	for title, test := range map[string]struct {
		dialect drafts.Dialect
		message string
	}{
		"Retry Delay from a client":       {drafts.Push2017, "0001 3000" + counts + "0000 0004 00000001"},
		"response to nothing":             {drafts.Push2017, "0001 b000" + counts},
		"Keepalive without the bit":       {drafts.Signal05, "0001 3000" + counts + "0001 0008 00003a98 0000ea60"},
		"Terminate Session from a client": {drafts.Signal01, "0001 3000 0002 0004 00000001"},
		"RCODE in a request":              {drafts.Signal01, "0001 3001 0001 0004 00007530"},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, test.dialect, func(b bench) {
				b.Send(test.message)
				b.ExpectReset(time.Millisecond)
			})
		})
	}
	simulate(t, drafts.Push2017, func(b bench) {
		b.Send("0001 3000" + counts + "0040 0011" + list + "000c 0001")
		b.Receive()
		b.Receive()
		b.Send("0001 b002" + counts) // a PUSH must not be refused
		b.ExpectReset(time.Millisecond)
	})
}

func TestSessionSignal01(t *testing.T) {
	simulate(t, drafts.Signal01, func(b bench) {
		b.Send("0002 3000 0040 0011" + list + "000c 0001")
		b.Expect("0002 b00b 0040 0000")
		b.Send("0002 3000 0001 0009 00")
		b.Expect("0002 b001 0001 0000")
		b.Send("0003 0000 0001 0000 0000 0000 01'h' 01'z' 00 0001 0001")
		b.Expect("0003 8400 0001 0001 0000 0000 01'h' 01'z' 00 0001 0001 c00c 0001 0001 0000000a 0004 0a000009")
		for range 10 { // unlike a Keepalive, it keeps an idle session open
			b.Send("0001 3000 0001 0004 00009c40")
			b.Expect("0001 b000 0001 0004 00009c40")
			b.ExpectSilence(39 * second)
		}
		if got := b.ExpectReset(time.Minute); got != second {
			b.TB.Errorf("aborted %v after the 39 s", got)
		}
	})
	simulate(t, drafts.Signal01, func(b bench) {
		b.Send("0001 3000 0001 0004 00000001")
		b.Expect("0001 b000 0001 0004 00002710")
		go b.proxy.Server.Shutdown(context.Background())
		b.Expect("0001 3000 0002 0004 000003e8")
	})
}

func TestRecognise(t *testing.T) {
	for message, want := range map[string]drafts.Dialect{
		"0001 3000 0001 0004 00007530":                       drafts.Signal01,
		"0001 3000" + counts + "8001 0008 00003a98 0000ea60": drafts.Signal05,
		"0001 3000" + counts + "8040 0000":                   drafts.Signal05,
		"0001 3000" + counts + "0042 0002 0001":              drafts.Push2017,
		"0000 b000" + counts:                                 drafts.Push2017,
		"0001 3000" + counts + "f900 0000":                   "",
		"0001 3000 0001 0000 0000 0000":                      "",
		"0000 3000" + counts + "0001 0008 00003a98 0000ea60": drafts.Push2017,
		"0000 3000" + counts + "0040 0000":                   drafts.Push2017,
		"0007 b000" + counts:                                 "",
		"0001 30":                                            "",
	} {
		if got, _ := drafts.Recognise(simnet.Hex(message)); got != want {
			t.Errorf("%s: got %q, want %q", message, got, want)
		}
	}
}

func TestACompressedReconfirm(t *testing.T) {
	simulate(t, drafts.Signal05, func(b bench) {
		b.Send("0001 3000" + counts + "0040 0011" + list + "000c 0001")
		b.Receive()
		b.device.Unplug()
		b.Send("0002 3000" + counts + "0043 0017" + list + "000c 0001 0004 01'P' c000")
		b.Expect("0002 3000" + counts + "8041 0026" + list + "000c 00fe 00000000 000f" + instance)
	})
}

// RFC 2136 §2.5.2
func TestACollectiveRemoveDeletesTheSet(t *testing.T) {
	simulate(t, drafts.Signal05, func(b bench) {
		b.proxy.Options.CollectiveRemoves = true
		b.proxy.Server.Configure(b.proxy.Options)
		b.device.Set(simnet.Records("h.local. 120 A 10.0.0.8", "h.local. 120 A 10.0.0.9")...)
		b.Send("0001 3000" + counts + "0040 0009 01'h' 01'z' 00 0001 0001")
		b.Receive()
		b.device.Goodbye()
		b.Expect("0002 3000" + counts + "8041 000f 01'h' 01'z' 00 0001 00ff 00000000 0000")
	})
}
