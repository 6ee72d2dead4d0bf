package escape_test

import (
	"testing"

	"github.com/sdproxy/sdproxy/internal/escape"
)

func TestOrdinaryNamesAreLeftForPeople(t *testing.T) {
	for _, name := range []string{
		"Apple\u00a0TV", "Salon\u202f: TV", "居間\u3000テレビ", "Mum ❤\ufe0f", "❤\ufe0f\u00a0TV", "1\ufe0f\u20e3",
		"👩🏽\u200d💻", "🏳\ufe0f\u200d🌈", "خانه\u200cها",
	} {
		if got := escape.ForPeople(name); got != name {
			t.Errorf("%+q became %+q", name, got)
		}
	}
}

func TestWhatCouldDeceiveStaysEscapedForPeople(t *testing.T) {
	for _, raw := range []string{
		"\x1b[2J\n", "a\u009bb", "a\u202eb", "a\u2066b", "a\u200bb", "a\u2028b", "a\u3164b", "a\xc2b", "a\xe3\x80",
		"TV\u00a0", "\u3000TV", "a\u00a0\u00a0b", "a \u00a0b", "a\u00a0 b", "T\u200dV", "T\u200cV", "TV\ufe0f", "TV 1\ufe0f", "📺\u200d",
		`a\194\160b`, `a\`, "\xff\ufe0f",
	} {
		if got, want := escape.ForPeople(raw), escape.Text(raw); got != want {
			t.Errorf("%+q became %+q, want %+q", raw, got, want)
		}
	}
}

func TestRelaxLeavesOtherEscapes(t *testing.T) {
	for released, want := range map[string]string{
		`\032A\194\160B\.\"._ipp._tcp`: `\032A` + "\u00a0" + `B\.\"._ipp._tcp`,
		`❤\239\184\143\239\184\143`:    "❤\ufe0f" + `\239\184\143`,
		`a\\\194\160b\999\19`:          `a\\` + "\u00a0" + `b\999\19`,
	} {
		if got := escape.Relax(released); got != want || escape.Relax(got) != want {
			t.Errorf("%s became %+q, want %+q", released, got, want)
		}
	}
}
