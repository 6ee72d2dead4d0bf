package plan

import (
	"net/netip"
	"strings"

	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/wire"
)

// Everyone and EveryoneElse name the allowed clients that nothing else names.
const (
	Everyone     = "everyone"
	EveryoneElse = "everyone else"
)

// An Audience is some clients of a zone that see the same. Its name is safe to print.
type Audience struct {
	// Name is the user's word for them, such as "lan" or "192.168.30.0/24". A client
	// is in the audience of the narrowest network that holds it.
	Name string
	// Clients has an allowed client for each part of them that may be treated differently.
	Clients []lookup.Client
}

// Audiences returns the clients of a zone: those that its rules name, the targets
// of its shares, and the rest. Clients that are not allowed are in none.
func (p *Plan) Audiences(domain wire.Name) (list []Audience) {
	zone, ok := p.zoneByDomain[domain.Fold()]
	if !ok {
		return nil
	}
	a := p.accounts()[zone]
	for _, au := range a.audiences {
		if au.admission.isRefusal() {
			continue
		}
		described := Audience{Name: au.name}
		for _, s := range au.samples {
			described.Clients = append(described.Clients, s.Client)
			for _, addr := range s.admitted {
				if client := a.gate.clientAt(addr); client.Subnet != s.Subnet && !s.isInterface {
					described.Clients = append(described.Clients, client)
				}
			}
		}
		list = append(list, described)
	}
	return list
}

// An audience is the samples of one word that see the same.
type audience struct {
	// sample speaks for all of them, and its admission is that of the whole word.
	sample
	samples []sample
	name    string
	// isRest is set if a narrower network within them sees something else.
	isRest bool
}

func (a *account) formAudiences() {
	type key struct{ word, what string }
	admissions := map[string]admission{}
	for _, s := range a.samples {
		admissions[s.word] = s.admission
	}
	for _, s := range a.samples {
		admissions[s.word] = admissions[s.word].with(s.admission)
	}
	places, byWord := map[key]int{}, map[string][]int{}
	for _, s := range a.samples {
		whole := admissions[s.word]
		if s.admission.isRefusal() && !whole.isRefusal() {
			continue
		}
		k := key{s.word, s.what}
		if _, known := places[k]; !known {
			places[k] = len(a.audiences)
			byWord[s.word] = append(byWord[s.word], places[k])
			a.audiences = append(a.audiences, audience{sample: s, name: wire.Printable(s.word)})
			a.audiences[places[k]].admission = whole
		}
		a.audiences[places[k]].samples = append(a.audiences[places[k]].samples, s)
	}
	a.markRests(byWord)
	for i := range a.audiences {
		au := &a.audiences[i]
		if len(a.rules) == 0 {
			au.name = Everyone
		} else if len(byWord[au.word]) > 1 && au.network != unnamed {
			au.name += " (" + strings.Join(subnetsOf(au.samples), ", ") + ")"
		}
	}
}

// markRests takes the places in audiences by word.
func (a *account) markRests(byWord map[string][]int) {
	for _, s := range a.samples {
		for _, wider := range a.named.holding(netip.PrefixFrom(s.subnet.Addr(), s.subnet.Bits()-1)) {
			for _, i := range byWord[wider.word] {
				au := &a.audiences[i]
				au.isRest = au.isRest || au.what != s.what || au.admission != s.admission
			}
		}
	}
}

func subnetsOf(samples []sample) (texts []string) {
	for _, s := range samples {
		texts = append(texts, s.subnet.String())
	}
	return distinct(texts)
}
