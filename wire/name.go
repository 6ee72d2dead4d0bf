// Package wire holds DNS names and records as the bytes that a device sent.
//
// Its values are immutable and comparable, so they serve as map keys and pass
// between goroutines freely. [Record.RR] and [FromRR] convert to and from
// github.com/miekg/dns for everything that needs a type's fields.
package wire

import (
	"errors"
	"fmt"
	"iter"
	"net/netip"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/escape"
)

// Limits of RFC 1035 §2.3.4.
const (
	maxLabel = 63
	maxName  = 255
)

// A Name is an absolute domain name: a sequence of labels of arbitrary bytes.
// The zero value is the root. The == operator is sensitive to case; see
// [Name.Equal] and [Name.Fold].
type Name struct {
	labels string // length-prefixed, without the root's zero byte
}

// ParseName reads a name in which `\.`, `\\` and `\DDD` are escapes and every
// other byte stands for itself. The final dot is optional.
func ParseName(text string) (Name, error) {
	if text == "." {
		return Name{}, nil
	}
	if text == "" {
		return Name{}, errors.New(`the name is empty (one empty label); write one like "office.home.arpa"`)
	}
	var labels []string
	var label []byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '.':
			labels, label = append(labels, string(label)), nil
		case c != '\\':
			label = append(label, c)
		case i+1 < len(text) && (text[i+1] < '0' || text[i+1] > '9'):
			i++
			label = append(label, text[i])
		default:
			code, err := strconv.ParseUint(text[i+1:min(i+4, len(text))], 10, 8)
			if err != nil || i+4 > len(text) {
				return Name{}, fmt.Errorf(`name %q: a backslash must precede a character or three digits up to 255`, text)
			}
			label = append(label, byte(code))
			i += 3
		}
	}
	if len(label) > 0 {
		labels = append(labels, string(label))
	}
	name, err := Name{}.Child(labels...)
	if err != nil {
		return Name{}, fmt.Errorf("name %q: %w", text, err)
	}
	return name, nil
}

// MustName is [ParseName] for constants. It panics on an error.
func MustName(text string) Name {
	name, err := ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}

// ReverseName returns the in-addr.arpa or ip6.arpa name of addr.
func ReverseName(addr netip.Addr) Name {
	text, err := dns.ReverseAddr(addr.WithZone("").String())
	if err != nil {
		return Name{}
	}
	return MustName(text)
}

// Child returns n with labels put in front of it.
func (n Name) Child(labels ...string) (Name, error) {
	var b strings.Builder
	for _, label := range labels {
		switch {
		case label == "":
			return Name{}, errors.New("empty label")
		case len(label) > maxLabel:
			return Name{}, fmt.Errorf("a label has %d bytes and the limit is %d", len(label), maxLabel)
		}
		b.WriteByte(byte(len(label)))
		b.WriteString(label)
	}
	b.WriteString(n.labels)
	if b.Len() >= maxName {
		return Name{}, fmt.Errorf("longer than %d bytes", maxName)
	}
	return Name{b.String()}, nil
}

// IsRoot reports whether n has no labels.
func (n Name) IsRoot() bool { return n.labels == "" }

// Len returns the length of n on the wire, uncompressed.
func (n Name) Len() int { return len(n.labels) + 1 }

// Cut splits off the first label. The root yields "" and itself.
func (n Name) Cut() (label string, parent Name) {
	if n.IsRoot() {
		return "", n
	}
	end := 1 + int(n.labels[0])
	return n.labels[1:end], Name{n.labels[end:]}
}

// Labels yields the labels from left to right.
func (n Name) Labels() iter.Seq[string] {
	return func(yield func(string) bool) {
		for label, rest := n.Cut(); label != "" && yield(label); {
			label, rest = rest.Cut()
		}
	}
}

// Fold returns n with ASCII letters in lower case (RFC 6762 §16).
func (n Name) Fold() Name {
	// Length bytes are below 'A', so they need no care.
	for i := range len(n.labels) {
		if lower(n.labels[i]) != n.labels[i] {
			var buf [maxName]byte
			return Name{string(AppendFolded(buf[:0], n.labels))}
		}
	}
	return n
}

// AppendFolded appends text to dst with ASCII letters in lower case.
func AppendFolded[T string | []byte](dst []byte, text T) []byte {
	for i := range len(text) {
		dst = append(dst, lower(text[i]))
	}
	return dst
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}

// Equal reports whether n and other differ at most in ASCII case.
func (n Name) Equal(other Name) bool {
	if len(n.labels) != len(other.labels) {
		return false
	}
	for i := range len(n.labels) {
		if lower(n.labels[i]) != lower(other.labels[i]) {
			return false
		}
	}
	return true
}

// Compare orders names in an arbitrary but fixed way.
func (n Name) Compare(other Name) int { return strings.Compare(n.labels, other.labels) }

// Within reports whether n is ancestor or lies below it.
func (n Name) Within(ancestor Name) bool {
	for len(n.labels) > len(ancestor.labels) {
		_, n = n.Cut()
	}
	return n.Equal(ancestor)
}

// Rebase replaces the suffix from with to. It fails if n is not within from
// or the result is too long.
func (n Name) Rebase(from, to Name) (Name, bool) {
	keep := len(n.labels) - len(from.labels)
	if !n.Within(from) || keep+to.Len() > maxName {
		return Name{}, false
	}
	return Name{n.labels[:keep] + to.labels}, true
}

// Append appends the uncompressed wire form of n to dst.
func (n Name) Append(dst []byte) []byte { return append(append(dst, n.labels...), 0) }

// String returns n for people to read: spaces and printable Unicode stand as
// they are, and nothing in it can act on a terminal. [ParseName] reads it back.
func (n Name) String() string {
	return n.join(func(label string) string {
		text := strings.ReplaceAll(Printable(label), ".", `\.`)
		if text[0] == ' ' { // after a dot, it would seem to end the name
			return `\032` + text[1:]
		}
		return text
	})
}

// ZoneText returns n as a zone file spells it (RFC 1035 §5.1), using only
// letters, digits, hyphens, underscores, dots and `\DDD`.
func (n Name) ZoneText() string {
	return n.join(func(label string) string {
		var b []byte
		for _, c := range []byte(label) {
			if isAlphanumeric(c) || c == '-' || c == '_' {
				b = append(b, c)
			} else {
				b = fmt.Appendf(b, `\%03d`, c)
			}
		}
		return string(b)
	})
}

func isAlphanumeric(c byte) bool {
	l := lower(c)
	return 'a' <= l && l <= 'z' || '0' <= c && c <= '9'
}

func (n Name) join(escape func(string) string) string {
	if n.IsRoot() {
		return "."
	}
	var b strings.Builder
	for label := range n.Labels() {
		b.WriteString(escape(label))
		b.WriteByte('.')
	}
	return b.String()
}

// MarshalText returns [Name.String].
func (n Name) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

// UnmarshalText calls [ParseName].
func (n *Name) UnmarshalText(text []byte) (err error) {
	*n, err = ParseName(string(text))
	return err
}

// Printable returns a device's text with backslashes doubled, and with control
// characters, direction overrides, invisible characters, spaces other than U+0020
// and invalid UTF-8 written as `\DDD`.
func Printable(text string) string { return escape.Text(text) }
