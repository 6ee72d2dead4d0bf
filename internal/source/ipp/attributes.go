package ipp

import (
	"cmp"
	"slices"
	"strings"

	"github.com/OpenPrinting/goipp"
)

// wanted is all that is asked for, and all that is kept.
var wanted = []string{
	"auth-info-required",
	"color-supported",
	"document-format-supported",
	"ipp-features-supported",
	"mopria-certified",
	"printer-device-id",
	"printer-dns-sd-name",
	"printer-info",
	"printer-is-shared",
	"printer-kind",
	"printer-location",
	"printer-make-and-model",
	"printer-more-info",
	"printer-name",
	"printer-type",
	"printer-uri-supported",
	"printer-uuid",
	"pwg-raster-document-resolution-supported",
	"pwg-raster-document-type-supported",
	"sides-supported",
	"urf-supported",
	"uri-authentication-supported",
	"uri-security-supported",
}

// The bits of CUPS's printer-type.
const (
	cupsClass     = 0x1
	cupsRemote    = 0x2
	cupsCopies    = 0x40
	cupsCollate   = 0x80
	cupsStaple    = 0x20
	cupsPunch     = 0x100
	cupsBind      = 0x400
	cupsSort      = 0x800
	cupsDefault   = 0x20000
	cupsFax       = 0x40000
	cupsRejecting = 0x80000
	cupsNotShared = 0x200000
	cupsScanner   = 0x2000000
)

// attributes are one printer's. A value of the wrong syntax counts as absent.
type attributes map[string][]goipp.Value

func (a attributes) texts(name string) []string {
	var texts []string
	for _, v := range a[name] {
		switch v := v.(type) {
		case goipp.String:
			texts = append(texts, string(v))
		case goipp.TextWithLang:
			texts = append(texts, v.Text)
		}
	}
	return texts
}

func (a attributes) text(name string) string { return cmp.Or(a.texts(name)...) }

// keywords returns the values that can stand in a list with commas, each once.
func (a attributes) keywords(name string) []string { return splitKeywords(a.texts(name)...) }

func splitKeywords(texts ...string) []string {
	var words []string
	seen := map[string]bool{"": true}
	for _, text := range texts {
		for word := range strings.SplitSeq(text, ",") {
			word = strings.TrimSpace(word)
			if !seen[word] && len(words) < maxValues && word == cleanText(word) {
				seen[word] = true
				words = append(words, word)
			}
		}
	}
	return words
}

func (a attributes) is(name string, want goipp.Boolean) bool {
	return slices.ContainsFunc(a[name], func(v goipp.Value) bool {
		got, ok := v.(goipp.Boolean)
		return ok && got == want
	})
}

// isCUPSQueue tells a server's queue from a printer that also reports a printer-type.
func (a attributes) isCUPSQueue(rp string) bool {
	return a.cupsType() != 0 && !strings.HasPrefix(rp, "ipp/print")
}

// printerName returns the name that the printer at rp would announce.
func (a attributes) printerName(rp string) string {
	if a.isCUPSQueue(rp) {
		return a.queueName()
	}
	return cmp.Or(cleanName(a.text("printer-dns-sd-name")), a.queueName())
}

// queueName prefers printer-info, since cupsd's printer-dns-sd-name ends in
// "@ host", and is there only while cupsd itself announces the queue.
func (a attributes) queueName() string {
	return cmp.Or(cleanName(a.text("printer-info")), cleanName(a.text("printer-dns-sd-name")),
		cleanName(a.text("printer-name")), cleanName(a.text("printer-make-and-model")))
}

func (a attributes) cupsType() uint32 {
	for _, v := range a["printer-type"] {
		if bits, ok := v.(goipp.Integer); ok {
			return uint32(bits)
		}
	}
	return 0
}

func (a attributes) shared() bool {
	return !a.is("printer-is-shared", false) && a.cupsType()&cupsNotShared == 0
}

// deviceID returns a field of the IEEE 1284 device ID, by any of its keys.
func (a attributes) deviceID(keys ...string) string {
	for field := range strings.SplitSeq(a.text("printer-device-id"), ";") {
		key, value, _ := strings.Cut(field, ":")
		if slices.Contains(keys, strings.ToUpper(strings.TrimSpace(key))) {
			return cleanName(value)
		}
	}
	return ""
}

// urf returns the Apple Raster capabilities, which some printers give only in
// their device ID.
func (a attributes) urf() []string {
	isNone := func(item string) bool { return strings.EqualFold(item, "none") }
	if items := slices.DeleteFunc(a.keywords("urf-supported"), isNone); len(items) > 0 {
		return items
	}
	return slices.DeleteFunc(splitKeywords(a.deviceID("URF")), isNone)
}
