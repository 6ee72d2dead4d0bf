// Package escape makes the text of peers and devices safe to print, in such a way
// that different texts stay different. It writes bytes as `\DDD` (RFC 1035 §5.1).
package escape

import (
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Text escapes raw text: backslashes, and all that [Unseen] does.
func Text(raw string) string { return Unseen(strings.ReplaceAll(raw, `\`, `\\`)) }

// Unseen escapes invalid UTF-8 and the characters that act on a terminal, show
// nothing, or pass for a space. It leaves escaped text as it is, so it suits a
// line that was put together from several sources.
func Unseen(text string) string {
	var b []byte
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		isValid := r != utf8.RuneError || size > 1
		if isValid && isSeen(r) {
			b = append(b, text[:size]...)
		} else {
			for _, c := range []byte(text[:size]) {
				b = fmt.Appendf(b, `\%03d`, c)
			}
		}
		text = text[size:]
	}
	return string(b)
}

func isSeen(r rune) bool {
	const blankBraille, nullNotehead = '\u2800', '\U0001d159'
	switch {
	case r < utf8.RuneSelf:
		return unicode.IsPrint(r)
	case r == blankBraille, r == nullNotehead:
		return false
	}
	return unicode.IsPrint(r) && !unicode.In(r, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
}

const space = `\032`

// Field is for escaped text that stands between spaces. It escapes those of its
// own that could be missed, or taken for a separator.
func Field(escaped string) string {
	escaped = strings.ReplaceAll(escaped, "  ", space+space)
	if rest, found := strings.CutPrefix(escaped, " "); found {
		escaped = space + rest
	}
	if rest, found := strings.CutSuffix(escaped, " "); found {
		escaped = rest + space
	}
	return escaped
}

// Quote puts escaped text in double quotes, which it cannot then end.
func Quote(escaped string) string { return `"` + strings.ReplaceAll(escaped, `"`, `\"`) + `"` }

// Error returns err with a message of one line that is safe to print, or nil.
func Error(err error) error {
	if err == nil {
		return nil
	}
	return safeError{err}
}

type safeError struct{ cause error }

func (e safeError) Unwrap() error { return e.cause }

func (e safeError) Error() string {
	text := e.cause.Error()
	// crypto/x509 quotes a certificate's names in all its errors but this.
	if mismatch, ok := errors.AsType[x509.HostnameError](e.cause); ok {
		text = strings.Replace(text, mismatch.Error(), describeMismatch(mismatch), 1)
	}
	return Unseen(text)
}

func describeMismatch(mismatch x509.HostnameError) string {
	cert := *mismatch.Certificate
	cert.DNSNames = nil
	for _, name := range mismatch.Certificate.DNSNames {
		cert.DNSNames = append(cert.DNSNames, strings.ReplaceAll(Text(name), " ", space))
	}
	return x509.HostnameError{Certificate: &cert, Host: mismatch.Host}.Error()
}
