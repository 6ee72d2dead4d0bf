package ipp

import (
	"strings"
	"testing"
	"unicode"
)

// FuzzTarget checks that no URI can break out of its place in an HTTP request.
func FuzzTarget(f *testing.F) {
	for _, uri := range []string{exampleURI, "ipps://[fd00::9]:443/printers/a%20b?x=1", "ipp://cups.example/", "ipp://a:b@c/"} {
		f.Add(uri)
	}
	f.Fuzz(func(t *testing.T, uri string) {
		e, err := Target{URI: uri}.endpoint()
		if err != nil {
			if strings.ContainsFunc(err.Error(), unicode.IsControl) {
				t.Errorf("the error %q is not safe to print", err)
			}
			return
		}
		isSeparator := func(r rune) bool { return r <= ' ' || r == 0x7F }
		if strings.ContainsFunc(e.host+e.resource, isSeparator) || !strings.HasPrefix(e.resource, "/") {
			t.Errorf("%q gives host %q and resource %q", uri, e.host, e.resource)
		}
		if e.port == 0 || len(e.rp) > maxResource {
			t.Errorf("%q gives port %d and rp %q", uri, e.port, e.rp)
		}
	})
}
