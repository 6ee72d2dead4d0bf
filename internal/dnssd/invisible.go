package dnssd

import (
	"fmt"
	"unicode"
)

// Invisible names the first character in text that a reader would miss or take
// for a plain space, such as "a no-break space (U+00A0)". It returns "" if there
// is none. They come with text that is pasted from a web page.
func Invisible(text string) string {
	for _, r := range text {
		switch {
		case r == ' ':
		case r == '\u00a0', r == '\u2007', r == '\u202f':
			return fmt.Sprintf("a no-break space (%U)", r)
		case r == '\u200b', r == '\u2060', r == '\ufeff':
			return fmt.Sprintf("an invisible zero-width space (%U)", r)
		case unicode.In(r, unicode.White_Space, unicode.Cc, unicode.Cf, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector):
			return fmt.Sprintf("an invisible character (%U)", r)
		}
	}
	return ""
}
