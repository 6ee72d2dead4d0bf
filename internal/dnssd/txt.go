package dnssd

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/wire"
)

// RewriteURLs returns a TXT record with the host replaced in each value that
// is a URL, such as that of adminurl (RFC 8766 §5.5.5). replace gets the host
// without a final dot. A string that would grow too long stays as it is.
func RewriteURLs(txt wire.Record, replace func(host string) (string, bool)) wire.Record {
	if !strings.Contains(txt.Data, "://") {
		return txt
	}
	texts := txt.Texts()
	for i, text := range texts {
		_, value, _ := strings.Cut(text, "=")
		scheme, rest, isURL := strings.Cut(value, "://")
		if !isURL || strings.ContainsAny(scheme, " /?#=") {
			continue
		}
		authority := rest[:indexOrEnd(rest, "/?#")]
		skip := strings.LastIndexByte(authority, '@') + 1
		host := authority[skip:][:indexOrEnd(authority[skip:], ":")]
		if replacement, ok := replace(strings.TrimSuffix(host, ".")); ok {
			start := len(text) - len(rest) + skip
			end := start + len(strings.TrimSuffix(host, "."))
			if rewritten := text[:start] + replacement + text[end:]; len(rewritten) <= 255 {
				texts[i] = rewritten
			}
		}
	}
	return wire.NewTXT(txt.Name, txt.TTL, texts...)
}

func indexOrEnd(s, chars string) int {
	if i := strings.IndexAny(s, chars); i >= 0 {
		return i
	}
	return len(s)
}

// URLHost returns name as the host of a URL.
func URLHost(name wire.Name) string {
	return strings.ReplaceAll(strings.Join(slices.Collect(name.Labels()), "."), " ", "%20")
}

// DropKeys returns a TXT record without the listed keys, whose case does not
// matter (RFC 6763 §6.4).
func DropKeys(txt wire.Record, keys []string) wire.Record {
	if len(keys) == 0 {
		return txt
	}
	return wire.NewTXT(txt.Name, txt.TTL, slices.DeleteFunc(txt.Texts(), func(text string) bool {
		key, _, _ := strings.Cut(text, "=")
		return slices.ContainsFunc(keys, func(dropped string) bool { return strings.EqualFold(dropped, key) })
	})...)
}
