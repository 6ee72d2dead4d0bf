package access

import "slices"

// Wakes reports whether one of its shares relays Wake-on-LAN.
func (g *Grant) Wakes() bool { return g.some(g.shares, func(r *Rule) bool { return r.Wake }) }

// Waking returns what g shows through those shares alone.
func (g *Grant) Waking() Grant { return g.through(func(r *Rule) bool { return r.Wake }) }

// WakesByDevice reports whether a zone's devices must be known to tell which may be woken.
func WakesByDevice(rules []Rule) bool {
	return slices.ContainsFunc(rules, func(r Rule) bool { return r.Wake }) &&
		slices.ContainsFunc(rules, func(r Rule) bool { return r.restricts() })
}

// ShowsStranger decides on a device of which only the MAC is known. It takes a share
// that has no filter or lists that MAC. It could be any device, so a deny list keeps
// it hidden unless that has only MACs.
func (g *Grant) ShowsStranger(mac string) bool {
	mayDeny := func(r *Rule) bool {
		return r.deniesServices() || slices.ContainsFunc(r.DenyDevices, func(pattern string) bool { return !IsMAC(pattern) })
	}
	sure := g.through(func(r *Rule) bool { return !r.restricts() || r.Devices != nil && !mayDeny(r) })
	stranger := Subject{Device: &Device{MACs: []string{mac}, IsHeardOut: true}}
	return !g.some(g.bound, mayDeny) && sure.Explain(stranger).IsShown()
}
