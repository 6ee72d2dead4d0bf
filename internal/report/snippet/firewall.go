package snippet

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/internal/system/nftset"
	"github.com/sdproxy/sdproxy/wire"
)

// An admission is one kind of packet that the proxy must get.
type admission struct {
	match, why string
	// family is ip or ip6, or empty for both.
	family string
}

// admissions returns all that the proxy needs: where it takes part in discovery, and from its clients.
func admissions(in plan.Ingress) (multicast, clients []admission) {
	multicast = []admission{
		{match: "udp dport 5353", why: "mDNS"},
		{match: "ip protocol igmp", why: "IGMP, or a switch stops sending multicast", family: "ip"},
		{match: "icmpv6 type mld-listener-query", why: "MLD, the same for IPv6", family: "ip6"},
		{match: "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }", why: "finding IPv6 neighbours", family: "ip6"}, //nolint:misspell // as nft spells it
	}
	if len(in.DNS) > 0 {
		ports := anyOf("%d", in.DNS)
		clients = []admission{{match: "udp dport " + ports, why: "DNS"}, {match: "tcp dport " + ports, why: "DNS"}}
	}
	if len(in.TLS) > 0 {
		clients = append(clients, admission{match: "tcp dport " + anyOf("%d", in.TLS), why: "DNS Push"})
	}
	return multicast, clients
}

// A ruleset is nftables text for one table.
type ruleset struct {
	text   strings.Builder
	family string
	notes  []string
}

// Firewall returns nftables text. Its chains have no hooks, so that their rules join
// the user's chains of those names, and alone it changes nothing.
func Firewall(cfg *config.Config, p *plan.Plan) Snippet {
	const replies = "        ct state established,related accept    # replies\n"
	r, name := &ruleset{family: "inet"}, "filter" // as in Debian's nftables.conf
	var sets []nftset.Set
	if cfg.Firewall.Table != "" {
		r.family, name = cfg.Firewall.FamilyAndName()
		sets = nftset.Sets(r.family)
	}
	r.text.WriteString("# For sdproxy. Load this after your own rules, or copy its lines into your table.\n")
	r.text.WriteString("# Its rules work only in chains that you have hooked, and before any that drop everything.\n")
	fmt.Fprintf(&r.text, "table %s %s {\n", r.family, name)
	for _, set := range sets {
		fmt.Fprintf(&r.text, "    %s\n", set.Declaration())
	}
	r.text.WriteString("    chain input {\n" + replies)
	r.input(p.Ingress(cfg))
	r.text.WriteString("    }\n")
	if len(sets) > 0 {
		r.text.WriteString("    chain forward {\n" + replies)
		for _, set := range sets {
			fmt.Fprintf(&r.text, "        %s\n", set.Rule())
		}
		r.text.WriteString("    }\n")
	}
	r.text.WriteString("}\n")

	var comments strings.Builder
	for _, note := range r.notes {
		comments.WriteString("# " + note + "\n")
	}
	return Snippet{Text: comments.String() + r.text.String(), Notes: r.notes}
}

func (r *ruleset) input(in plan.Ingress) {
	multicast, clients := admissions(in)
	r.admit(r.arrivals(in.Multicast, in.MulticastPatterns), multicast)
	notices := admission{match: fmt.Sprint("udp dport ", ssdp.Group.Port()), why: "SSDP", family: "ip"}
	answers := admission{match: fmt.Sprint("udp dport ", ssdp.SearchPort), why: "answers to the proxy's SSDP searches", family: "ip"}
	r.admit(r.arrivals(in.SSDPSources.Names, in.SSDPSources.Patterns), []admission{notices, answers})
	r.admit(r.arrivals(in.SSDPTargets.Names, in.SSDPTargets.Patterns), []admission{notices})
	r.admit(r.arrivals(in.Wake.Names, in.Wake.Patterns), []admission{{match: "udp dport { 7, 9 }", why: "Wake-on-LAN", family: "ip"}})
	if len(clients) == 0 {
		return
	}
	origins := r.arrivals(in.Clients, in.ClientPatterns)
	for _, network := range in.ClientNetworks {
		family := "ip6"
		if network.Addr().Is4() {
			family = "ip"
		}
		if r.takes(family) {
			origins = append(origins, fmt.Sprint(family, " saddr ", network.Masked()))
		}
	}
	r.admit(origins, clients)
	if len(in.Unnamed) > 0 {
		r.note(`clients on %s are served but not let in, as one may be the way to the Internet; name those that you want in "allow"`, plan.List(in.Unnamed))
	}
}

func (r *ruleset) admit(origins []string, admissions []admission) {
	for _, origin := range origins {
		for _, a := range admissions {
			if r.takes(a.family) {
				fmt.Fprintf(&r.text, "        %s %s accept    # %s\n", origin, a.match, a.why)
			}
		}
	}
}

func (r *ruleset) takes(family string) bool {
	return family == "" || r.family == "inet" || r.family == family
}

// arrivals returns matches that between them take some interfaces. They go by
// name, so that an interface need not exist when the rules are loaded.
func (r *ruleset) arrivals(names, patterns []string) (matches []string) {
	const maxStem = 14 // the star counts towards a name's length
	names = slices.Clone(names)
	for _, pattern := range patterns {
		stem, isPrefix := strings.CutSuffix(pattern, "*")
		if !isPrefix || !isQuotable(stem) || len(stem) > maxStem {
			r.note("nftables has no pattern like %s, so only the interfaces that match now are listed", pattern)
			continue
		}
		matches = append(matches, `iifname "`+pattern+`"`)
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, stem) })
	}
	var quotable []string
	for _, name := range names {
		if isQuotable(name) {
			quotable = append(quotable, name)
		} else {
			r.note("the interface %s is left out, as its name cannot be written safely; rename it", name)
		}
	}
	if len(quotable) > 0 {
		matches = append(matches, "iifname "+anyOf(`"%s"`, quotable))
	}
	return matches
}

// isQuotable reports whether a name means just itself between quotes, within which nft has no escapes.
func isQuotable(name string) bool {
	return name != "" && !strings.ContainsAny(name, `"*?[\`) && wire.Printable(name) == name
}

func (r *ruleset) note(format, subject string) {
	if note := fmt.Sprintf(format, wire.Printable(subject)); !slices.Contains(r.notes, note) {
		r.notes = append(r.notes, note)
	}
}

func anyOf[T any](format string, values []T) string {
	var texts []string
	for _, value := range values {
		texts = append(texts, fmt.Sprintf(format, value))
	}
	if len(texts) == 1 {
		return texts[0]
	}
	return "{ " + strings.Join(texts, ", ") + " }"
}
