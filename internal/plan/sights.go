package plan

import (
	"fmt"
	"slices"

	"github.com/sdproxy/sdproxy/wire"
)

// A sight is what some clients see, and how.
type sight struct{ what, how string }

// Sights says who sees what, a sentence each. What is alike is said once.
func (p *Plan) Sights() (lines []string) {
	var named relation[sight]
	var rest Alike[string]
	for _, a := range p.accounts() {
		for _, au := range a.audiences {
			if au.network == unnamed {
				rest.Add(a.restSight(au), a.source)
			} else {
				s := p.sightOf(a, au)
				if s.what != nothing {
					s.how = a.standInOf(au.word) + s.how
				}
				named.add(s, au.who(), a.source)
			}
		}
		for _, target := range a.targets() {
			if what := a.mirrored(target.name); what != "" && !target.seesOnly(what) {
				named.add(sight{what, " (by multicast)"}, wire.Printable(target.name), a.source)
			}
		}
	}
	for _, s := range named.statements() {
		lines = append(lines, fmt.Sprintf("%s %s on %s%s", sees(s.who), s.key.what, s.where, s.key.how))
	}
	for sight, sources := range rest.All() {
		lines = append(lines, sight+" on "+List(sources))
	}
	if len(p.denied) > 0 {
		lines = append(lines, sees(p.denied)+" nothing by DNS or Push (refused by deny)")
	}
	return lines
}

func (p *Plan) sightOf(a *account, au audience) sight {
	feeds := a.feeds[au.word]
	isUnicastOnly := len(feeds) > 0 && !slices.ContainsFunc(feeds, func(f Feed) bool { return f.Multicast })
	switch {
	case au.admission == inDeny:
		return sight{nothing, " (refused by deny)"}
	case au.admission == notInAllow:
		return sight{nothing, " (not in allow)"}
	case au.what == nothing || !p.exists(au.word):
	case isUnicastOnly && p.escapesResolvers(au.word):
		return sight{au.what, " (by DNS and Push only, and not through a resolver)"}
	case p.escapesResolvers(au.word):
		return sight{au.what, " (not through a resolver)"}
	case isUnicastOnly:
		return sight{au.what, " (by DNS and Push only)"}
	}
	return sight{au.what, ""}
}

func (au audience) who() string {
	switch {
	case au.isRest && au.admission == someAdmitted:
		return "the allowed rest of " + au.name
	case au.isRest:
		return "the rest of " + au.name
	case au.admission == someAdmitted:
		return "the allowed part of " + au.name
	}
	return au.name
}

func (a *account) restSight(au audience) string {
	switch {
	case au.what == nothing || au.admission.isRefusal():
		return "others see nothing"
	case len(a.audiences) == 1:
		return "every allowed client sees " + au.what
	}
	return "every other allowed client sees " + au.what
}

// A target is an interface that a zone is shared with, and its audiences.
type target struct {
	name      string
	audiences []audience
}

func (a *account) targets() (targets []target) {
	for _, au := range a.audiences { // those of one word are neighbours
		if !slices.ContainsFunc(a.feeds[au.word], func(f Feed) bool { return f.Shared }) {
			continue
		}
		if len(targets) == 0 || targets[len(targets)-1].name != au.word {
			targets = append(targets, target{name: au.word})
		}
		last := &targets[len(targets)-1]
		last.audiences = append(last.audiences, au)
	}
	return targets
}

// seesOnly reports whether what is true of all its clients by DNS.
func (t target) seesOnly(what string) bool {
	return !slices.ContainsFunc(t.audiences, func(au audience) bool { return au.what != what || au.admission.isRefusal() })
}

func sees(who []string) string { return subject(who, "sees", "see") }

// subject returns names with the form of a verb that suits their number.
func subject(names []string, singular, plural string) string {
	if len(names) == 1 {
		return names[0] + " " + singular
	}
	return List(names) + " " + plural
}
