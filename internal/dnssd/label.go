package dnssd

import (
	"strings"
	"unicode"
)

// MaxLabel is the most bytes in an instance's name or a host's (RFC 6763 §4.1.1).
const MaxLabel = 63

// Shorten cuts text to at most n bytes, between characters.
func Shorten(text string, n int) string {
	if len(text) <= n {
		return text
	}
	return strings.ToValidUTF8(text[:n], "")
}

// MaxSuffix is how many bytes of a label may say where a copy is from.
const MaxSuffix = 24

// WithSuffix joins name and suffix in one label, at the name's expense.
func WithSuffix(name, suffix string) string { return Shorten(name, MaxLabel-len(suffix)) + suffix }

// SeparatesWords reports whether c is no part of a word in a suffix. An accent may be
// a character of its own.
func SeparatesWords(c rune) bool { return !unicode.In(c, unicode.Letter, unicode.Mark, unicode.Nd) }
