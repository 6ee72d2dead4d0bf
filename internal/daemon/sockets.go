package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

var (
	errUnopened = errors.New("it is yet to be opened")
	errAbsent   = errors.New("there is no such interface")
	errDown     = errors.New("the interface is down")
	errSockets  = errors.New("a socket failed, and will be opened again")
)

// A link is one served interface. Its cache and subscribers outlive its sockets.
type link struct {
	health
	mdns     *mdns.Link
	verifier *reconfirm.Verifier
	state    ifwatch.Interface
	suspects []wire.Record // yet to be doubted

	sockets     []socket
	formerDrops uint64 // of sockets that are closed
	opened      time.Time
	stop        context.CancelFunc // nil without sockets
	running     sync.WaitGroup
	failure     chan error      // has the error of Run, if any
	failed      chan<- struct{} // is told of it
}

type health struct {
	problem       error // why there are no sockets
	familyProblem error // why there is only one
}

// A socket is what [mdns.Listen] gives.
type socket interface {
	mdns.Socket
	Follow(iface net.Interface, addrs []netip.Prefix)
	Dropped() uint64
}

// follow brings the sockets and the cache in line with the interface. Sockets
// are kept wherever they can be, as new ones make a mirror probe again.
func (l *link) follow(iface ifwatch.Interface) {
	before := l.state
	l.state = iface
	switch {
	case !iface.IsUp() || len(iface.Addrs) == 0 || iface.Index != before.Index || isRenumbered(before, iface):
		l.closeSockets()
		l.mdns.Flush()
		l.suspects = nil
	case gainsFamily(before, iface):
		l.closeSockets()
	}
	switch {
	case iface.Index == 0:
		l.problem = errAbsent
	case !iface.IsUp():
		l.problem = errDown
	case l.stop != nil && len(l.failure) > 0:
		l.problem = fmt.Errorf("%w: %w", errSockets, <-l.failure)
		l.closeSockets()
	case l.stop == nil || l.failedFamilyOpens():
		l.closeSockets()
		l.problem = l.openSockets()
	default:
		for _, s := range l.sockets {
			s.Follow(iface.Interface, iface.Addrs)
		}
	}
	l.suspect(lostSubnets(before, iface))
	l.doubtSuspects()
}

func (l *link) hasLostSockets() bool { return errors.Is(l.problem, errSockets) }

func (l *link) needsRetry() bool {
	failedToOpen := l.problem != nil && l.state.IsUp() && len(l.state.Addrs) > 0
	return failedToOpen || l.familyProblem != nil || len(l.suspects) > 0
}

func (l *link) close() {
	l.verifier.Close()
	l.closeSockets()
	l.mdns.Flush()
}

// listen opens the sockets that it can, and says why the others failed.
func listen(iface ifwatch.Interface) (sockets []mdns.Socket, err error) {
	for _, addrs := range [][]netip.Prefix{ipv4(iface.Addrs), ipv6(iface.Addrs)} {
		if len(addrs) > 0 && (addrs[0].Addr().Is4() || iface.Flags&net.FlagLoopback == 0) {
			opened, failure := mdns.Listen(iface.Interface, addrs)
			sockets, err = append(sockets, opened...), errors.Join(err, failure)
		}
	}
	if len(sockets) == 0 && err == nil {
		return mdns.Listen(iface.Interface, iface.Addrs) // for its error
	}
	return sockets, err
}

func (l *link) openSockets() error {
	sockets, err := listen(l.state)
	if len(sockets) == 0 {
		return err
	}
	l.familyProblem = err
	for _, s := range sockets {
		s.(socket).Follow(l.state.Interface, l.state.Addrs)
		l.sockets = append(l.sockets, s.(socket))
	}
	ctx, stop := context.WithCancel(context.Background())
	l.opened, l.stop, l.failure = time.Now(), stop, make(chan error, 1)
	l.running.Go(func() {
		if err := l.mdns.Run(ctx, sockets...); err != nil {
			l.failure <- err
			select {
			case l.failed <- struct{}{}:
			default:
			}
		}
	})
	return nil
}

// failedFamilyOpens tries again the family without a socket, and leaves the
// other undisturbed.
func (l *link) failedFamilyOpens() bool {
	if l.familyProblem == nil {
		return false
	}
	failed := l.state
	failed.Addrs = ipv6(l.state.Addrs)
	if l.sockets[0].IsIPv6() {
		failed.Addrs = ipv4(l.state.Addrs)
	}
	if len(failed.Addrs) == 0 {
		l.familyProblem = nil
		return false
	}
	sockets, _ := listen(failed)
	for _, s := range sockets {
		_ = s.Close()
	}
	return len(sockets) > 0
}

func (l *link) closeSockets() {
	if l.stop != nil {
		l.stop()
		l.running.Wait()
		l.formerDrops = l.dropCounter()()
		l.stop, l.sockets, l.familyProblem = nil, nil, nil
	}
}

// dropCounter counts the packets that came faster than the link read them.
func (l *link) dropCounter() func() uint64 { return countDrops(l.formerDrops, l.sockets) }

// countDrops returns a function for the snapshot, where sockets may be closed.
func countDrops[S interface{ Dropped() uint64 }](former uint64, sockets []S) func() uint64 {
	return func() uint64 {
		count := former
		for _, s := range sockets {
			count += s.Dropped()
		}
		return count
	}
}

// gainsFamily is true also of one that comes back, since switching IPv6 off and
// on may end a socket's membership of the group.
func gainsFamily(before, after ifwatch.Interface) bool {
	return len(ipv4(before.Addrs)) == 0 && len(ipv4(after.Addrs)) > 0 || len(ipv6(before.Addrs)) == 0 && len(ipv6(after.Addrs)) > 0
}

func ipv4(prefixes []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return !p.Addr().Is4() })
}

func ipv6(prefixes []netip.Prefix) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(prefixes), func(p netip.Prefix) bool { return p.Addr().Is4() })
}
