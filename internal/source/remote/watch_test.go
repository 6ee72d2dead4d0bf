package remote_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/internal/source/remote"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/pushclient"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

var hostAddress = simnet.Record("host.site.example. 120 A 10.0.0.9")

// A spoke is a source with no bridge before it, and a site with one printer.
type spoke struct {
	source *remote.Source
	site   *simnet.Proxy
	device *simnet.Device
}

func newSpoke(t *testing.T) spoke {
	network, site := simnet.NewNetwork(t), new(upstream)
	device := network.Device(simnet.Quirks{}, simnet.Printer("P", "host", "10.0.0.9")...)
	startSite(t, network, site)
	return spoke{remoteZone(t, "site.example", site).Sources[0].(*remote.Source), site.Load(), device}
}

func (s spoke) watch(q wire.Question, effort source.Effort) source.Watch {
	w := s.source.Watch(q, source.Options{Effort: effort})
	pass(second)
	return w
}

func TestAnOverheardRecordGoesWithItsSubscription(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpoke(t)
		overhearing, asking := s.watch(hostAddress.Question(), source.Overhear), s.watch(hostAddress.Question(), source.Discover)
		if changes, _ := overhearing.Take(); len(changes) != 1 || changes[0].Removed {
			t.Fatalf("overheard %v", changes)
		}
		asking.Close()
		if changes, _ := overhearing.Take(); len(changes) != 1 || !changes[0].Removed {
			t.Errorf("with nothing to keep the record current, the changes are %v", changes)
		}
	})
}

func TestAQuestionDroppedWhileItWaitsIsNeverAsked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpoke(t)
		s.source.SetRoom(0)
		s.watch(hostAddress.Question(), source.Discover).Close()
		s.source.SetRoom(remote.DefaultRoom)
		pass(second)
		if held := s.site.Server.Stats().Subscriptions; held != 0 {
			t.Errorf("%d subscriptions are held for nobody", held)
		}
	})
}

func TestRelayedDemandGivesItsRoomBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpoke(t)
		s.source.SetRoom(2)
		list := s.watch(wire.Question{Name: wire.MustName("_ipp._tcp.site.example"), Type: dns.TypePTR}, source.Discover)
		if list.Refresh(reconfirm.Wanted, fair.Party{}).IsZero() {
			t.Fatal("the demand was not relayed")
		}
		pass(2 * second)
		if changes, _ := s.watch(hostAddress.Question(), source.Discover).Take(); len(changes) != 1 {
			t.Errorf("the next question got %v", changes)
		}
	})
}

func TestARecordCanBeDoubtedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpoke(t)
		w := s.watch(hostAddress.Question(), source.Discover)
		w.Take()
		doubt := func() []wire.Change {
			if err := s.source.Reconfirm(hostAddress, source.Options{}); err != nil {
				t.Fatal(err)
			}
			pass(10 * second)
			changes, _ := w.Take()
			return changes
		}
		if changes := doubt(); len(changes) != 0 {
			t.Errorf("while the device is there: %v", changes)
		}
		s.device.Unplug()
		if changes := doubt(); len(changes) != 1 || !changes[0].Removed {
			t.Errorf("once it has gone: %v", changes)
		}
	})
}

func TestADoubtThatHasComeTooFarIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpoke(t)
		if err := s.source.Reconfirm(hostAddress, source.Options{Relay: source.Relay{Hops: lookup.MaxHops}}); err != nil {
			t.Fatal(err)
		}
		pass(second)
		if len(s.site.Listener.Connections()) > 0 {
			t.Error("it was passed on")
		}
	})
}

func TestAnOutageShowsAfterTheLastSubscriberHasLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpoke(t)
		s.source.Monitor(wire.MustName("site.example"))
		s.watch(hostAddress.Question(), source.Discover).Close()
		pass(second)
		s.site.Kill()
		pass(time.Minute)
		if s.source.Status().Err == nil {
			t.Error("the upstream is said to be up")
		}
	})
}

func TestTheStatusIsSafeToPrint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		far, err := remote.New(pushclient.Options{
			Resolvers: []string{"192.0.2.53"},
			Dial:      func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("\x1b[2J") },
		}, func(error) {})
		if err != nil {
			t.Fatal(err)
		}
		defer far.Close()
		far.Monitor(wire.MustName("site.example"))
		pass(time.Minute)
		if text := fmt.Sprint(far.Status().Err); !strings.Contains(text, `\027[2J`) {
			t.Errorf("the status is %q", text)
		}
	})
}
