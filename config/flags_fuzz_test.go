package config

import (
	"strings"
	"testing"
	"unicode"
)

// FuzzFlags checks that the text of --share and --link gives a configuration, or
// an error that is safe to print.
func FuzzFlags(f *testing.F) {
	f.Add("iot:lan,wg*=printers,_http._tcp", "iot=Living Room.home.arpa")
	f.Add("far.example:lan", "eth0")
	f.Add("iot:\x1b[2J", "lan")
	f.Fuzz(func(t *testing.T, shareText, linkText string) {
		var flags Flags
		share, shareErr := ParseShare(shareText)
		if shareErr == nil {
			flags.Shares = []Share{share}
		}
		link, linkErr := ParseLink(linkText)
		if linkErr == nil {
			flags.Links = []Link{link}
		}
		c, err := flags.Parse("", nil)
		if (c == nil) == (err == nil) {
			t.Fatalf("got %v and %v", c, err)
		}
		isUnsafe := func(r rune) bool { return unicode.IsControl(r) && r != '\n' }
		for _, err := range []error{shareErr, linkErr, err} {
			if err != nil && strings.ContainsFunc(err.Error(), isUnsafe) {
				t.Errorf("the error %q is not safe to print", err)
			}
		}
	})
}
