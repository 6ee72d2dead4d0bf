package escape

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// ForPeople escapes only what could deceive or harm in raw text. Unlike [Text],
// which programs get, it leaves the spaces, selectors and joiners of ordinary
// names, where they stand as they do in such names.
func ForPeople(raw string) string { return Relax(Text(raw)) }

// Relax turns what [Text] or [Unseen] gave into the form of [ForPeople]. [Unseen]
// would undo that, so it comes first.
func Relax(released string) string {
	if !strings.Contains(released, `\`) {
		return released
	}
	var b strings.Builder
	before := none
	for released != "" {
		r, size := cutCharacter(released)
		after, _ := cutCharacter(released[size:])
		switch {
		case isOrdinary(before, r, after):
			b.WriteRune(r)
		case isSeen(r):
			b.WriteString(released[:size])
		default:
			b.WriteString(released[:size])
			r = none
		}
		before, released = r, released[size:]
	}
	return b.String()
}

// none stands for an end of the text, or for what stays escaped.
const none rune = 0

// cutCharacter returns the first character of escaped text, and its length there.
func cutCharacter(text string) (r rune, size int) {
	const escapeSize = len(`\DDD`)
	if strings.HasPrefix(text, `\\`) {
		return '\\', 2
	}
	var raw []byte
	for rest := text; len(rest) >= escapeSize && rest[0] == '\\' && !utf8.FullRune(raw); rest = rest[escapeSize:] {
		c, err := strconv.ParseUint(rest[1:escapeSize], 10, 8)
		if err != nil {
			break
		}
		raw = append(raw, byte(c))
	}
	if len(raw) == 0 {
		r, size = utf8.DecodeRuneInString(text)
	} else {
		r, size = utf8.DecodeRune(raw)
		size *= escapeSize
	}
	if r == utf8.RuneError {
		return none, size
	}
	return r, size
}

const (
	noBreakSpace, narrowNoBreakSpace, ideographicSpace = '\u00a0', '\u202f', '\u3000'
	textSelector, emojiSelector, keycap                = '\ufe0e', '\ufe0f', '\u20e3'
	nonJoiner, joiner                                  = '\u200c', '\u200d'
)

// isOrdinary reports whether r, which is not seen itself, shapes its neighbours.
// Elsewhere it could only make two names look alike.
func isOrdinary(before, r, after rune) bool {
	switch r {
	case noBreakSpace, narrowNoBreakSpace, ideographicSpace:
		return before != none && !unicode.IsSpace(before) && isSeen(after) && after != ' '
	case textSelector, emojiSelector:
		return isEmoji(before) || after == keycap && strings.ContainsRune("#*0123456789", before)
	case joiner:
		joinsEmoji := (isEmoji(before) || before == emojiSelector) && isEmoji(after)
		return joinsEmoji || isJoining(before) && isJoining(after)
	case nonJoiner:
		return isJoining(before) && isJoining(after)
	}
	return false
}

// isEmoji is approximate, as package unicode has no table of them.
func isEmoji(r rune) bool {
	isSkinTone := '🏻' <= r && r <= '🏿'
	return isSkinTone || isSeen(r) && unicode.Is(unicode.So, r) || strings.ContainsRune("‼⁉ℹ↔⤴⤵◻◼◽◾〰〽", r)
}

// isJoining reports whether r is of a script that is spelt with joiners.
func isJoining(r rune) bool {
	return isSeen(r) && unicode.In(r, unicode.Arabic, unicode.Devanagari, unicode.Bengali, unicode.Kannada,
		unicode.Malayalam, unicode.Sinhala, unicode.Telugu)
}
