package doctor

import (
	"errors"
	"os"
	"slices"

	"github.com/sdproxy/sdproxy/wire"
)

// unheard returns the hosts whose packets reached the interface but not the socket.
func (h *hearing) unheard() (hosts []string) {
	for addr := range h.onWire {
		if !h.senders[addr] {
			hosts = append(hosts, addr.String())
		}
	}
	slices.Sort(hosts)
	return hosts
}

// judge says whether mDNS passes this machine's firewall on an interface.
func (h *hearing) judge(step string) finding {
	if h.err != nil {
		return fault(step, wire.Printable(h.err.Error()), "mDNS needs an address and UDP port 5353 on "+them)
	}
	var findings []finding
	for i, family := range h.families {
		f := family.judge(step)
		if i > 0 && f.isFault() { // many devices have only IPv4, and few only IPv6
			f.grade = gradeWarning
		}
		findings = append(findings, f)
	}
	if unheard := h.unheard(); len(unheard) > 0 {
		f := fault(step, dropsInbound+" from "+few(unheard), letIn)
		if h.lacksSubnet {
			f = fault(step, "rp_filter or "+dropsInbound+" from "+few(unheard), loosenFilter+"; if that is not it, "+letIn)
		}
		if len(h.onWire) > len(unheard) { // singling out some hosts may be meant
			f.grade = gradeWarning
		}
		findings = append(findings, f)
	}
	for _, worst := range []grade{gradeFault, gradeWarning} {
		if i := slices.IndexFunc(findings, func(f finding) bool { return f.grade == worst }); i >= 0 {
			return findings[i]
		}
	}
	return findings[0]
}

const (
	dropsInbound = "this machine's firewall drops inbound UDP 5353 on " + them
	loosenFilter = "run sysctl net/ipv4/conf/" + them + "/rp_filter=2, and see that there is a default route"
	letIn        = `let it in, ahead of any rule that drops it; in nftables' input chain: iifname "` + them + `" udp dport 5353 accept`
)

func (p passage) judge(step string) finding {
	switch {
	case errors.Is(p.sendErr, os.ErrPermission):
		return fault(step, "this machine's firewall drops outbound UDP 5353 on "+them+" ("+p.name+")",
			`let it out; in nftables' output chain: oifname "`+them+`" udp dport 5353 accept`)
	case p.sendErr != nil:
		return fault(step, "cannot send on "+them+": "+wire.Printable(p.sendErr.Error()), "check the interface's "+p.name+" address and carrier")
	case !p.echoed && !p.others:
		return fault(step, dropsInbound+" ("+p.name+")", letIn)
	}
	return ok(step, "UDP 5353 passes on "+them)
}
