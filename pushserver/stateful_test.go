package pushserver_test

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushserver"
)

func TestRequestsAndTheirResponses(t *testing.T) {
	const fiveMinutes = "0002 0004 000493e0"
	for title, test := range map[string]struct{ request, response string }{
		"Keepalive":              {keepalive, kept},
		"Keepalive too short":    {"0009 3000" + counts + "0001 0008 00000000 00000001", "0009 b000" + counts + "0001 0008 00000000 00002710"},
		"Keepalive for ever":     {"0009 3000" + counts + "0001 0008 ffffffff ffffffff", "0009 b000" + counts + "0001 0008 0000ea60 0036ee80"},
		"Z bits and RCODE set":   {"0009 37f5" + counts + "0001 0008 00002710 00004e20", kept},
		"unknown additional TLV": {keepalive + "f900 0001 00", kept},
		"padding":                {keepalive + "0003 0001 ff", kept + "0003 01b8" + strings.Repeat("00", 440)},
		"unknown primary TLV":    {"0009 3000" + counts + "f900 0000", "0009 b00b" + counts},
		"count not zero":         {"0009 3000 0000 0001 0000 0000 0001 0008 00002710 00004e20", "0009 b001" + counts},
		"no TLV":                 {"0009 3000" + counts, "0009 b001" + counts},
		"TLV overruns":           {"0009 3000" + counts + "0001 0008 00", "0009 b001" + counts},
		"short Keepalive":        {"0009 3000" + counts + "0001 0001 00", "0009 b001" + counts},
		"padding first":          {"0009 3000" + counts + "0003 0000", "0009 b001" + counts + "0003 01c4" + strings.Repeat("00", 452)},
		"malformed SUBSCRIBE":    {"0009 3000" + counts + "0040 0005" + name, "0009 b001" + counts + fiveMinutes},
		"foreign name":           {"0009 3000" + counts + "0040 0007 01'y' 00 0001 0001", "0009 b009" + counts + fiveMinutes},
		"foreign class":          {"0009 3000" + counts + "0040 0009" + name + "0001 0003", "0009 b009" + counts + fiveMinutes},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				p := r.dial()
				p.Send(test.request)
				p.Expect(test.response)
				p.Send(subscribe) // the connection is still good
				p.Expect(accepted)
			})
		})
	}
}

func TestTheBackendLearnsTheHopsAndPurposeOfASubscription(t *testing.T) {
	for title, test := range map[string]struct {
		tlvs    string
		hops    uint8
		purpose lookup.Purpose
	}{
		"neither":         {"", 0, lookup.Use},
		"copy":            {"f8d1 0001 01", 0, lookup.Copy},
		"relayed look":    {"f8d0 0001 02 f8d1 0001 02", 2, lookup.Look},
		"unknown purpose": {"f8d1 0001 03", 0, lookup.Use},
		"empty purpose":   {"f8d1 0000", 0, lookup.Use},
		"long purpose":    {"f8d1 0002 0101", 0, lookup.Use},
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				p := r.dial()
				p.Send(subscribe + test.tlvs)
				p.Expect(accepted)
				if got := r.subscriber; got.Hops != test.hops || got.Purpose != test.purpose {
					r.Errorf("the client is %+v", got)
				}
			})
		})
	}
}

func TestFatalErrorsResetTheConnection(t *testing.T) {
	for title, message := range map[string]string{
		"response":                  "0007 b000" + counts,
		"response with ID 0":        "0000 b000" + counts,
		"ordinary response":         "0005 8000" + counts,
		"Keepalive with ID 0":       "0000 3000" + counts + "0001 0008 00002710 00004e20",
		"Retry Delay":               "0000 3000" + counts + "0002 0004 00000001",
		"Retry Delay with an ID":    "0007 3000" + counts + "0002 0004 00000001",
		"unknown unidirectional":    "0000 3000" + counts + "f900 0000",
		"malformed unidirectional":  "0000 3000" + counts + "0042 0009 00",
		"PUSH":                      added,
		"SUBSCRIBE with ID 0":       "0000 3000" + counts + "0040 0009 01'b' 01'z' 00 0001 0001",
		"duplicate SUBSCRIBE":       "0002 3000" + counts + "0040 0009 01'A' 01'Z' 00 0001 0001",
		"ID of a subscription":      "0001 3000" + counts + "0040 0009 01'b' 01'z' 00 0001 0001",
		"UNSUBSCRIBE with an ID":    "0007 3000" + counts + "0042 0002 0001",
		"malformed UNSUBSCRIBE":     "0000 3000" + counts + "0042 0001 00",
		"RECONFIRM with an ID":      "0007 3000" + counts + "0043 000d" + name + "0001 0001 0a000001",
		"RECONFIRM of ANY":          "0000 3000" + counts + "0043 0009" + name + "00ff 0001",
		"edns-tcp-keepalive":        "0005 0000 0001 0000 0000 0001" + name + "0001 0001 00 0029 04d0 00000000 0004 000b 0000",
		"shorter than a DNS header": "0007 3000",
		"empty":                     "",
	} {
		t.Run(title, func(t *testing.T) {
			simulate(t, func(r *rig) {
				p := r.subscribed()
				p.Send(message)
				p.ExpectReset(time.Millisecond)
			})
		})
	}
	simulate(t, func(r *rig) {
		p := r.dial()
		p.Send("0000 3000" + counts + "0042 0002 0001") // before there is a session
		p.ExpectReset(time.Millisecond)
	})
}

func TestSubscribePushUnsubscribe(t *testing.T) {
	for form, unsubscribe := range map[string]string{"by ID": "0042 0002 0001", "by question": "0042 0009" + name + "0001 0001"} {
		t.Run(form, func(t *testing.T) {
			simulate(t, func(r *rig) {
				r.toggle(address)
				p := r.subscribed()
				p.Expect(added)
				r.toggle(address)
				p.Expect(removed)
				p.Send("0000 3000" + counts + "0042 0002 7777") // matches nothing
				p.Send("0000 3000" + counts + unsubscribe)
				synctest.Wait()
				r.toggle(address)
				p.ExpectSilence(second)
				p.Send(subscribe) // the ID and the question are free again
				p.Expect(accepted)
				p.Expect(added)
			})
		})
	}
}

func TestTheLengthPrefixMayComeAlone(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.dial()
		for _, b := range simnet.Hex("0019" + subscribe) {
			if _, err := p.Write([]byte{b}); err != nil {
				r.Fatal(err)
			}
			synctest.Wait()
		}
		p.Expect(accepted)
	})
}

func TestSubscribeIsRefusedInCleartext(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.dialClear()
		p.Send(keepalive)
		p.Expect(kept)
		p.Send(subscribe)
		p.Expect("0001 b005" + counts + "0002 0004 000493e0")
	})
}

func TestOverlappingSubscriptionsGetOneNotification(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.subscribed()
		p.Send("0002 3000" + counts + "0040 0009" + name + "00ff 00ff")
		p.Expect("0002 b000" + counts)
		for range 3 {
			r.toggle(address)
			p.Expect(added)
			r.toggle(address)
			p.Expect(removed)
		}
		r.toggle(simnet.Record(`a.z. 120 TXT ""`))
		p.Expect(push + "0010" + name + "0010 0001 00000078 0001 00")
		p.Send("0000 3000" + counts + "0042 0002 0002")
		synctest.Wait()
		r.toggle(address)
		p.Expect(added)
		p.ExpectSilence(second)
	})
}

func TestChangesAreBatchedAndRemovesAreIndividualByDefault(t *testing.T) {
	simulate(t, func(r *rig) {
		p, other := r.subscribed(), simnet.Record("a.z. 120 A 10.0.0.2")
		both := func(ttl string) string {
			return push + "0023" + name + "0001 0001" + ttl + "0004 0a000001 c010 0001 0001" + ttl + "0004 0a000002"
		}
		for _, want := range []string{both("00000078"), both("ffffffff"), both("00000078")} {
			r.toggle(address, other)
			p.Expect(want)
		}
		r.configure(func(o *pushserver.Options) { o.CollectiveRemoves = true })
		r.toggle(address, other)
		p.Expect(push + "000f" + name + "0001 0001 fffffffe 0000")
	})
}

func TestANewTTLIsOneAdd(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.subscribed()
		r.toggle(address)
		p.Expect(added)
		r.toggle(address, simnet.Record("a.z. 1 A 10.0.0.1"))
		p.Expect(push + "0013" + name + "0001 0001 00000001 0004 0a000001")
	})
}

func TestReconfirmReachesTheBackendAndGetsNoResponse(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.subscribed()
		p.Send("0000 3000" + counts + "0043 000d" + name + "0001 0001 0a000001")
		p.Send("0000 3000" + counts + "0043 000f" + name + "0001 0001 0004 0a000001")
		p.ExpectSilence(second)
		synctest.Wait()
		if len(r.doubted) != 2 || r.doubted[0].Key() != address.Key() || r.doubted[1].Key() != address.Key() {
			r.Errorf("doubted %v", r.doubted)
		}
	})
}

func TestTheServerCancelsASubscription(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.subscribed()
		for q, deliver := range r.sinks {
			delete(r.sinks, q)
			deliver(&lookup.Update{Err: lookup.ErrNotAuthoritative})
		}
		p.Expect("0001 b009" + counts + "0002 0004 000493e0")
		p.Send(subscribe)
		p.Expect(accepted)
	})
}

func TestTimers(t *testing.T) {
	expectAbort := func(r *rig, p simnet.Peer, after time.Duration) {
		r.Helper()
		if got := p.ExpectReset(3 * time.Hour); got != after {
			r.Errorf("aborted after %v, want %v", got, after)
		}
	}
	t.Run("Keepalives are not activity", func(t *testing.T) {
		simulate(t, func(r *rig) {
			p := r.dial()
			for range 3 {
				p.Send(keepalive)
				p.Expect(kept)
				p.ExpectSilence(6 * second)
			}
			expectAbort(r, p, 2*second)
		})
	})
	t.Run("a subscriber must send Keepalives", func(t *testing.T) {
		simulate(t, func(r *rig) {
			p := r.subscribed()
			for range 5 {
				p.Send(keepalive)
				p.Expect(kept)
				p.ExpectSilence(39 * second)
			}
			r.toggle(address) // a message in either direction counts
			p.Expect(added)
			expectAbort(r, p, 40*second)
		})
	})
	t.Run("without an exchange the configured interval applies", func(t *testing.T) {
		simulate(t, func(r *rig) { expectAbort(r, r.subscribed(), 2*time.Hour) })
	})
	t.Run("the default after the last UNSUBSCRIBE", func(t *testing.T) {
		simulate(t, func(r *rig) {
			p := r.subscribed()
			p.ExpectSilence(time.Hour)
			p.Send("0000 3000" + counts + "0042 0002 0001")
			expectAbort(r, p, 30*second)
		})
	})
	t.Run("the server shortens them", func(t *testing.T) {
		simulate(t, func(r *rig) {
			p := r.dial()
			p.Send(keepalive)
			p.Expect(kept)
			p.ExpectSilence(15 * second)
			r.configure(func(o *pushserver.Options) { o.Timeouts = dso.Timeouts{Inactivity: second, Keepalive: 10 * second} })
			p.Expect("0000 3000" + counts + "0001 0008 000003e8 00002710")
			expectAbort(r, p, 5*second)
		})
	})
	t.Run("a half-sent message", func(t *testing.T) {
		simulate(t, func(r *rig) {
			p := r.subscribed()
			_, _ = p.Write(simnet.Hex("00ff 00"))
			expectAbort(r, p, 10*second)
		})
	})
	t.Run("an idle connection or handshake", func(t *testing.T) {
		simulate(t, func(r *rig) {
			for listener, want := range map[*simnet.Listener]time.Duration{r.clear: 30 * second, r.secure: 10 * second} {
				began := time.Now()
				if _, err := r.open(listener, "10.0.0.2").Read(make([]byte, 1)); !errors.Is(err, io.EOF) || time.Since(began) != want {
					r.Errorf("%v after %v", err, time.Since(began))
				}
			}
		})
	})
}

func TestShutdownStaggersRetryDelays(t *testing.T) {
	simulate(t, func(r *rig) {
		peers := []simnet.Peer{r.subscribed(), r.subscribed(), r.subscribed()}
		go r.server.Shutdown(context.Background())
		var delays []uint32
		for _, p := range peers {
			msg := p.Receive()
			if !slices.Equal(msg[:16], simnet.Hex("0000 3000"+counts+"0002 0004")) {
				r.Fatalf("got %x", msg)
			}
			delays = append(delays, binary.BigEndian.Uint32(msg[16:]))
		}
		slices.Sort(delays)
		if !slices.Equal(delays, []uint32{1000, 1100, 1200}) {
			r.Errorf("delays of %v ms", delays)
		}
		r.toggle(address)
		peers[0].Send(keepalive) // nothing may follow a Retry Delay
		if got := peers[0].ExpectReset(time.Minute); got != 5*second {
			r.Errorf("aborted after %v", got)
		}
	})
}
