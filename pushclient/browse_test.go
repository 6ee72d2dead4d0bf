package pushclient_test

import (
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/wire"
)

const printerP = `P  _ipp._tcp.iot.example  host.iot.example:631  10.0.0.9  "rp=ipp/print"`

// A browsing is a call of Browse in the background.
type browsing struct {
	events chan pushclient.BrowseEvent
	ended  chan error
	cancel func()
	last   pushclient.BrowseEvent
}

func startBrowse(t *testing.T, client *pushclient.Client, list string) *browsing {
	ctx, cancel := context.WithCancel(t.Context())
	b := &browsing{events: make(chan pushclient.BrowseEvent, 100), ended: make(chan error, 1), cancel: cancel}
	go func() {
		b.ended <- client.Browse(ctx, wire.MustName(list), func(e pushclient.BrowseEvent) { b.events <- e })
	}()
	return b
}

// saw lets time pass and checks the events since the last call, less their errors.
func (b *browsing) saw(t *testing.T, within time.Duration, want ...string) {
	t.Helper()
	pass(within)
	var got []string
	for len(b.events) > 0 {
		b.last = <-b.events
		got = append(got, strings.SplitN(b.last.String(), ": ", 2)[0])
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q (%v), want %q", got, b.last.Err, want)
	}
}

func networkWithP(t *testing.T) (*simnet.Network, *simnet.Device) {
	network := simnet.NewNetwork(t)
	return network, network.Device(simnet.Quirks{NoAdditionals: true}, simnet.Printer("P", "host", "10.0.0.9")...)
}

func isRefusal(err error, rcode int) bool {
	refused, ok := errors.AsType[*pushclient.RefusedError](err)
	return ok && refused.Rcode == rcode
}

func isUnverified(err error) bool {
	_, ok := errors.AsType[*tls.CertificateVerificationError](err)
	return ok
}

func TestBrowseReportsWholeServices(t *testing.T) {
	for _, list := range []string{"_ipp._tcp", "_IPP._tcp", "_universal._sub._ipp._tcp", "_services._dns-sd._udp"} {
		synctest.Test(t, func(t *testing.T) {
			network := simnet.NewNetwork(t)
			records := append(simnet.Printer("P", "host", "10.0.0.9"), simnet.Record("_universal._sub._ipp._tcp.local. 4500 PTR P._ipp._tcp.local."))
			device := network.Device(simnet.Quirks{NoAdditionals: true}, records...)
			b := startBrowse(t, newClient(t, direct(startProxy(t, network))), list+".iot.example")
			b.saw(t, 5*second, "live", "+ "+printerP)
			if s := b.last.Service; s.Instance != "P" || !strings.EqualFold(s.Name.String(), "P."+s.Type+"."+s.Domain.String()) {
				t.Errorf("got %+v", s)
			}
			b.last.Service.TXT[0] = "the caller's to change"
			device.Announce()
			b.saw(t, 5*second)

			records[2] = simnet.Record(`P._ipp._tcp.local. 4500 TXT "note=\027[2J"`)
			device.Set(records...)
			device.Announce()
			b.saw(t, 5*second, "~ "+strings.Replace(printerP, "rp=ipp/print", `note=\027[2J`, 1))
			device.Goodbye()
			b.saw(t, 5*second, "- P  _ipp._tcp.iot.example")
			if s := b.last.Service; s.Port != 631 || !slices.Equal(s.TXT, []string{"note=\x1b[2J"}) {
				t.Errorf("it was last %+v", s)
			}
		})
	}
}

func TestBrowseAddsAServiceOnceItHasAHost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, records := simnet.NewNetwork(t), simnet.Printer("P", "host")
		device := network.Device(simnet.Quirks{}, records[0], simnet.Printer("Never", "other")[0])
		b := startBrowse(t, newClient(t, direct(startProxy(t, network))), "_ipp._tcp.iot.example")
		b.saw(t, 2*second, "live")
		device.Set(records[0], simnet.Record("P._ipp._tcp.local. 120 SRV 0 0 631 elsewhere.example."))
		device.Announce()
		device.Goodbye(simnet.Printer("Never", "other")[0])
		b.saw(t, 5*second, "+ P  _ipp._tcp.iot.example  elsewhere.example:631")
	})
}

func TestBrowseReturnsWhyItCannotBegin(t *testing.T) {
	const list = "_ipp._tcp.iot.example"
	isNoList := func(err error) bool { return err != nil && strings.Contains(err.Error(), "not a service type") }
	for name, c := range map[string]struct {
		list    string
		prepare func(*simnet.Proxy, *pushclient.Options)
		is      func(error) bool
	}{
		"a wrong pin": {list, func(_ *simnet.Proxy, o *pushclient.Options) {
			o.Pins = []string{"sha256/47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="}
		}, isUnverified},
		"no server": {list, func(p *simnet.Proxy, _ *pushclient.Options) { p.Kill() }, func(err error) bool {
			return err != nil && strings.Contains(err.Error(), "connection refused")
		}},
		"another domain": {list: "_ipp._tcp.other.example", is: func(err error) bool { return isRefusal(err, dns.RcodeNotAuth) }},
		"no domain":      {list: "_ipp._tcp", is: isNoList},
		"no type":        {list: "iot.example", is: isNoList},
		"an instance":    {list: "P." + list, is: isNoList},
	} {
		synctest.Test(t, func(t *testing.T) {
			proxy := startProxy(t, simnet.NewNetwork(t))
			options := direct(proxy)
			options.NoPolling = false
			if c.prepare != nil {
				c.prepare(proxy, &options)
			}
			b := startBrowse(t, newClient(t, options), c.list)
			b.saw(t, time.Minute)
			b.cancel()
			if err := <-b.ended; !c.is(err) {
				t.Errorf("%s: %v", name, err)
			}
		})
	}
}

func TestBrowseRemovesNothingInAnOutageUntilTheRecordsGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, _ := networkWithP(t)
		current := new(atomic.Pointer[simnet.Proxy])
		current.Store(startProxy(t, network))
		options := via(current)
		options.Grace = time.Minute
		b := startBrowse(t, newClient(t, options), "_ipp._tcp.iot.example")
		b.saw(t, 20*second, "live", "+ "+printerP)
		current.Load().Kill()
		b.saw(t, 30*second, "offline")
		current.Store(startProxy(t, network))
		b.saw(t, 2*time.Minute, "live")
		current.Load().Kill()
		b.saw(t, time.Minute-second, "offline")
		b.saw(t, 2*second, "- P  _ipp._tcp.iot.example")
		current.Store(startProxy(t, network))
		b.saw(t, 10*second, "live", "+ "+printerP)
	})
}

func TestAServerThatComesBackWithAnotherKeyIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, _ := networkWithP(t)
		current := new(atomic.Pointer[simnet.Proxy])
		current.Store(startProxy(t, network))
		options := via(current)
		options.TLS = current.Load().Trust
		client := newClient(t, options)
		b, f := startBrowse(t, client, "_ipp._tcp.iot.example"), follow(t, client, printers)
		b.saw(t, 20*second, "live", "+ "+printerP)
		current.Load().Kill()
		b.saw(t, 10*second, "offline")
		current.Store(startProxy(t, network))
		b.saw(t, 30*second, "offline")
		f.saw(t, pushclient.Offline, "+P")
		if !isUnverified(b.last.Err) || !isUnverified(f.last.Err) {
			t.Errorf("the browse was told %v, and the subscription %v", b.last.Err, f.last.Err)
		}
	})
}

func TestBrowseReportsARefusedPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, device := networkWithP(t)
		proxy := startProxy(t, network)
		proxy.Options.Limits.TotalSubscriptions = 1
		proxy.Server.Configure(proxy.Options)
		b := startBrowse(t, newClient(t, direct(proxy)), "_ipp._tcp.iot.example")
		b.saw(t, 5*second, "live", "offline")
		if !isRefusal(b.last.Err, dns.RcodeServerFailure) {
			t.Errorf("got %v", b.last.Err)
		}
		device.Goodbye()
		b.saw(t, 5*second, "live")
	})
}

func TestACancelledBrowseLeavesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, _ := networkWithP(t)
		proxy := startProxy(t, network)
		client := newClient(t, direct(proxy))
		synctest.Wait()
		before := goleak.IgnoreCurrent()
		b := startBrowse(t, client, "_ipp._tcp.iot.example")
		b.saw(t, 5*second, "live", "+ "+printerP)
		b.cancel()
		if err := <-b.ended; !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		b.saw(t, time.Minute)
		goleak.VerifyNone(t, before)
		if stats := proxy.Server.Stats(); stats.Sessions > 0 {
			t.Errorf("%+v", stats)
		}
	})
}

func TestClosingTheClientEndsABrowse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network, _ := networkWithP(t)
		client := newClient(t, direct(startProxy(t, network)))
		other := startBrowse(t, client, "_ipp._tcp.iot.example")
		pass(5 * second)
		events := 0
		closeClient := func(pushclient.BrowseEvent) {
			events++
			client.Close()
		}
		during := client.Browse(t.Context(), printers.Name, closeClient)
		after := client.Browse(t.Context(), printers.Name, closeClient)
		for _, err := range []error{during, after, <-other.ended} {
			if !errors.Is(err, pushclient.ErrClosed) || events != 1 {
				t.Errorf("%v after %d events", err, events)
			}
		}
	})
}
