package ipp

import (
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

const (
	maxLabel    = dnssd.MaxLabel
	maxString   = 255  // RFC 6763 §6.1
	maxTXT      = 1100 // with the longest owner name, still within one Ethernet packet (RFC 6763 §6.2)
	maxResource = maxString - len("rp=")
)

// cleanText makes a printer's text valid UTF-8 on one line, without control
// characters (RFC 6763 §4.1.1).
func cleanText(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == '\t' || r == '\n':
			return ' '
		case unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp, unicode.Bidi_Control):
			return -1
		}
		return r
	}, strings.ToValidUTF8(s, ""))
}

func cleanName(s string) string { return strings.TrimSpace(cleanText(s)) }

// cut is [dnssd.Shorten], but leaves no space where it cuts.
func cut(s string, limit int) string {
	if len(s) <= limit {
		return s
	}
	return strings.TrimSpace(dnssd.Shorten(s, limit))
}

// label joins name and suffix in one DNS label, at the name's expense.
func label(name, suffix string) string { return cut(name, maxLabel-len(suffix)) + suffix }

// separate makes the queues' names distinct. Those that share a name get their
// own ids after it, so that a name does not pass to another queue as queues
// come and go.
func separate(queues []Queue, ids []string) {
	uses := map[string]int{}
	for _, q := range queues {
		uses[strings.ToLower(q.Name)]++
	}
	for i, q := range queues {
		if uses[strings.ToLower(q.Name)] == 1 {
			continue
		}
		name := label(q.Name, " ("+shortID(ids[i])+")")
		for n := i; uses[strings.ToLower(name)] > 0; n += len(queues) {
			name = label(q.Name, " ("+strconv.Itoa(n+1)+")")
		}
		uses[strings.ToLower(name)]++
		queues[i].Name = name
	}
}

// shortID keeps the end of a long id, which is where queues' names differ.
func shortID(id string) string {
	start := max(0, len(id)-maxLabel/2)
	return strings.ToValidUTF8(id[start:], "")
}

// record is a TXT record in the making. What is added first has the first claim
// on its room.
type record struct {
	strings []string
	size    int
}

// room returns how long key's value may be.
func (r *record) room(key string) int {
	return min(maxString, maxTXT-r.size-1) - len(key) - len("=")
}

// put adds a value whole or not at all.
func (r *record) put(key, value string) {
	if len(value) <= r.room(key) {
		r.strings = append(r.strings, key+"="+value)
		r.size += 1 + len(key) + len("=") + len(value)
	}
}

// putKnown is put for a value that is left out when empty.
func (r *record) putKnown(key, value string) {
	if value != "" {
		r.put(key, value)
	}
}

// putText adds as much as fits of text meant for people.
func (r *record) putText(key, text string) {
	r.put(key, cut(cleanName(text), max(0, r.room(key))))
}

func (r *record) putFlag(key string, set bool) {
	if set {
		r.put(key, "T")
	} else {
		r.put(key, "F")
	}
}

// putList adds the whole items that fit, in their own order, and returns them.
// Items of a lower rank get room first.
func (r *record) putList(key string, items []string, rank func(string) int) []string {
	room := r.room(key) + len(",")
	fits := map[string]bool{}
	byRank := func(a, b string) int { return rank(a) - rank(b) }
	for _, item := range slices.SortedStableFunc(slices.Values(items), byRank) {
		if len(item) < room {
			room -= len(item) + len(",")
			fits[item] = true
		}
	}
	kept := slices.DeleteFunc(slices.Clone(items), func(item string) bool { return !fits[item] })
	r.putKnown(key, strings.Join(kept, ","))
	return kept
}
