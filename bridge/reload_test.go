package bridge_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

func TestASubscriberMovesToTheZoneThatTakesOverItsName(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Records("9.0.0.10.in-addr.arpa. 120 PTR old.local.")...)
		s := w.subscribe("9.0.0.10.in-addr.arpa PTR")
		w.pass(second)
		s.has("9.0.0.10.in-addr.arpa. 120 PTR old.iot.example.")
		lab, _ := w.addZone("lab.example", "10.0.0.0/25")
		lab.Device(simnet.Quirks{}, simnet.Records("9.0.0.10.in-addr.arpa. 120 PTR new.local.")...)
		w.bridge.Configure(w.config)
		w.pass(second)
		s.has("9.0.0.10.in-addr.arpa. 120 PTR new.lab.example.")
	})
}

func TestATypeThatAReloadDeniesIsNoLongerAskedFor(t *testing.T) {
	simulate(t, func(w *world) {
		w.device(simnet.Printer("P", "host", "10.0.0.9")...)
		w.configure(denyService("_ssh._tcp"))
		w.dig(campusList)
		w.subscribe("host.iot.example A")
		w.pass(time.Minute)
		w.configure(denyService("_ipp._tcp"))
		w.network.Queries()
		w.pass(time.Hour)
		for _, sent := range w.network.Queries() {
			for _, q := range sent.Msg.Question {
				if q.Name == "_ipp._tcp.local." {
					w.Fatalf("the link was asked for %s", q.Name)
				}
			}
		}
	})
}

func TestAWaitingQueryEndsWithItsZone(t *testing.T) {
	simulate(t, func(w *world) {
		failure := make(chan error, 1)
		go func() {
			_, err := w.bridge.Resolve(w.Context(), question("absent.iot.example A"), w.client)
			failure <- err
		}()
		w.pass(wait / 2)
		w.configure(func(_ *bridge.Config, z *bridge.Zone) { z.Domain = wire.MustName("renamed.example") })
		synctest.Wait()
		if len(failure) == 0 {
			w.Error("it is still waiting")
		}
		if err := <-failure; !errors.Is(err, lookup.ErrNotAuthoritative) {
			w.Errorf("it ended with %v", err)
		}
	})
}
