package escape_test

import (
	"crypto/x509"
	"errors"
	"fmt"
	"testing"

	"github.com/sdproxy/sdproxy/internal/escape"
)

func TestText(t *testing.T) {
	for raw, want := range map[string]string{
		"Büro 2 🖨":      "Büro 2 🖨",
		"\x1b[2J\n\x7f": `\027[2J\010\127`,
		`\027`:          `\\027`,
		"\xff\ufffd":    `\255` + "\ufffd",
		"\u009b":        `\194\155`,
		"\u00a0":        `\194\160`,
		"\u200b":        `\226\128\139`,
		"\u202e":        `\226\128\174`,
		"\u2800":        `\226\160\128`,
		"\u3164":        `\227\133\164`,
		"\ufe0f":        `\239\184\143`,
	} {
		if got := escape.Text(raw); got != want || escape.Unseen(got) != want {
			t.Errorf("%+q became %+q, want %+q", raw, got, want)
		}
	}
}

func TestNamesInACertificate(t *testing.T) {
	for want, names := range map[string][]string{
		`a\027\010b`: {"a\x1b\nb"},
		`a\\027`:     {`a\027`},
		`a,\032b`:    {"a, b"},
		`a, b`:       {"a", "b"},
	} {
		cause := fmt.Errorf(`h\.1: %w`, x509.HostnameError{Certificate: &x509.Certificate{DNSNames: names}, Host: "h"})
		want = `h\.1: x509: certificate is valid for ` + want + ", not h"
		for _, err := range []error{escape.Error(cause), escape.Error(escape.Error(cause))} {
			if err.Error() != want || !errors.Is(err, cause) {
				t.Errorf("got %q, want %q", err, want)
			}
		}
	}
}
