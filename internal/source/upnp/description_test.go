package upnp

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"unicode/utf8"
)

var descriptions = map[string]description{
	"<friendlyName>A &lt;b&gt; &#39;&#xe9;&amp;amp; &c &no;</friendlyName>": {name: "A <b> 'é&amp; &c &no;"},
	"<u:friendlyName lang='en'>\n Den\tTV </u:friendlyName>":                {name: "Den TV"},
	"<friendlyName>A <![CDATA[<&amp;>]]></friendlyName>":                    {name: "A <&amp;>"},
	"<!-- <friendlyName>No</friendlyName> --><friendlyName/>x<a>":           {},
	"<friendlyName>Root</friendlyName><friendlyName>Inner</friendlyName>":   {name: "Root"},
	"<friendlyName>Cut o": {},
	"<deviceType>urn:schemas-wifialliance-org:device:WFADevice:1</deviceType>": {hasDevice: true, isGateway: true},
	describedAs("a:device:WANDevice", renderer):                                {name: "a:device:WANDevice", hasDevice: true},
}

func TestParseDescription(t *testing.T) {
	for document, want := range descriptions {
		if got := parseDescription([]byte(document)); got != want {
			t.Errorf("%q gives %+v, want %+v", document, got, want)
		}
	}
}

func FuzzParseDescription(f *testing.F) {
	for document := range descriptions {
		f.Add([]byte(document))
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		if name := parseDescription(document).name; len(name) > maxName || !utf8.ValidString(name) || strings.ContainsAny(name, "\r\n") {
			t.Errorf("the name is %q", name)
		}
	})
}

func TestFetchIsBounded(t *testing.T) {
	mux := http.NewServeMux()
	mux.Handle("/moved", http.RedirectHandler("/elsewhere", http.StatusFound))
	mux.HandleFunc("/elsewhere", func(http.ResponseWriter, *http.Request) { t.Error("a redirect was followed") })
	mux.HandleFunc("/large", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 2*maxDescription)) })
	server := httptest.NewServer(mux)
	defer server.Close()
	for path, size := range map[string]int{"/moved": 0, "/large": maxDescription} {
		if document, err := FetcherOn("lo")(context.Background(), server.URL+path); err == nil || len(document) != size {
			t.Errorf("%s gives %d bytes and %v, want %d and an error", path, len(document), err, size)
		}
	}
}
