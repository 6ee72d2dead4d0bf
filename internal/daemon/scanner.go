package daemon

import (
	"maps"
	"net"
	"slices"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// rememberFor is how long a deleted interface that matched a pattern keeps its
// zone, so that subscribers see it come back.
const rememberFor = time.Hour

// A scanner lists the interfaces, and for a while those that were served and have gone.
type scanner struct {
	served []plan.Link
	gone   map[string]time.Time
}

func (s *scanner) scan() ([]ifwatch.Interface, error) {
	ifaces, err := ifwatch.List()
	if err != nil {
		return nil, err
	}
	gone := map[string]time.Time{}
	for name, since := range s.gone {
		if time.Since(since) < rememberFor {
			gone[name] = since
		}
	}
	for _, l := range s.served {
		since, known := s.gone[l.Interface]
		if !known {
			since = time.Now()
		}
		gone[l.Interface] = since
	}
	for _, iface := range ifaces {
		delete(gone, iface.Name)
	}
	s.gone = gone
	for _, name := range slices.Sorted(maps.Keys(gone)) {
		if time.Since(gone[name]) < rememberFor {
			ifaces = append(ifaces, ifwatch.Interface{Interface: net.Interface{Name: name}})
		}
	}
	return ifaces, nil
}

// absentAudiences names the interfaces that something is shown to, and that do not exist.
func (s setup) absentAudiences() []string {
	names := map[string]bool{}
	for _, f := range s.plan.Feeds {
		names[f.Target] = true
	}
	for _, z := range s.plan.Bridge.Zones {
		for _, r := range z.Rules {
			for _, name := range r.Interfaces {
				names[name] = true
			}
		}
	}
	for _, iface := range s.ifaces {
		if iface.Index != 0 {
			delete(names, iface.Name)
		}
	}
	return slices.Collect(maps.Keys(names))
}

// wasRemoved reports whether iface has gone, and only a pattern asked for it.
// That is no fault, so it is not reported.
func (s setup) wasRemoved(iface ifwatch.Interface) bool {
	if iface.Index != 0 {
		return false
	}
	isItsLink := func(l config.Link) bool { return l.Interface == iface.Name }
	isInShare := func(s config.Share) bool { return s.From == iface.Name || slices.Contains(s.To, iface.Name) }
	return !slices.ContainsFunc(s.config.Links, isItsLink) && !slices.ContainsFunc(s.config.Shares, isInShare)
}
