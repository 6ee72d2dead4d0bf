package config

import (
	"strings"
	"testing"
)

func TestAnInvisibleCharacterIsNamed(t *testing.T) {
	const link = "[[link]]\ninterface = 'iot'\n"
	for _, test := range []struct {
		text, want string
		loads      bool
	}{
		{link + "domain = ''", "is empty", false},
		{link + "domain = 'iot.home.arpa\u00a0'", "no-break space (U+00A0)", false},
		{link + "domain =\u200b'iot.home.arpa'", "zero-width space (U+200B)", false},
		{link + "domain = 'first\u00a0floor.home.arpa'", "no-break space (U+00A0)", true},
		{link + "domain = 'iot.home.arpa\u200b'", "zero-width space (U+200B)", true},
		{link + "[[merge]]\ndomain = 'all.home.arpa'\nfrom = ['iot.ho\u00adme.arpa']", "invisible character (U+00AD)", false},
		{"[[share]]\nfrom = 'iot'\nto = 'lan\u200b'", "zero-width space (U+200B)", true},
	} {
		c, err := Parse("f", []byte(test.text))
		var said string
		if err != nil {
			said = err.Error()
		} else {
			said = strings.Join(c.Warnings(), "\n")
		}
		if (err == nil) != test.loads || !strings.Contains(said, test.want) {
			t.Errorf("%q: error %v, message %q", test.text, err, said)
		}
	}
}
