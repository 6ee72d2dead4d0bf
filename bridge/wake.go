package bridge

import (
	"net"
	"slices"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// MayWake reports whether a share with [Rule.Wake] shows client the device that has
// mac in a zone, as it was when last awake. Anyone on the client's link can send from
// its address, so what binds that link binds it too.
func (b *Bridge) MayWake(domain wire.Name, client lookup.Client, mac net.HardwareAddr) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	l := b.layout
	z := l.zones[domain.Fold()]
	if z == nil || z.origin == nil {
		return false
	}
	var sleepers []inventory.Sleeper
	if l.Survey.Sleepers != nil {
		sleepers = l.Survey.Sleepers.At(domain, mac.String())
	}
	wakes := func(client lookup.Client) bool {
		whole := l.classes.Machine.Decide(z.origin.rules, client)
		return l.detachedScope(z.origin, whole.Waking(), client).wakes(mac.String(), sleepers)
	}
	return wakes(client) && wakes(lookup.Client{Role: lookup.WholeLink, Interface: client.Interface})
}

func (o *origin) wakesByDevice() bool { return access.WakesByDevice(o.rules) }

// wakes takes the devices at mac. Of its owners one must be shown, as hosts may share
// a MAC. Of those that only name it all must be, as any of them may lie.
func (s *scope) wakes(mac string, sleepers []inventory.Sleeper) bool {
	switch {
	case !s.restricted:
		return true
	case len(sleepers) == 0:
		return s.grant.ShowsStranger(mac)
	case sleepers[0].MAC == mac:
		return slices.ContainsFunc(sleepers, s.showsSleeper)
	}
	return !slices.ContainsFunc(sleepers, func(claimant inventory.Sleeper) bool { return !s.showsSleeper(claimant) })
}

func (s *scope) showsSleeper(sleeper inventory.Sleeper) bool {
	shows := func(d *access.Device) bool {
		showsService := func(name wire.Name) bool { return s.verdictOn(name, d).IsShown() }
		return s.verdictOnHost(nil, d).IsShown() || slices.ContainsFunc(sleeper.Services, showsService)
	}
	return shows(&sleeper.Device) && shows(&sleeper.Self)
}
