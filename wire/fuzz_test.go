package wire_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/wire"
)

func FuzzNameReadsBack(f *testing.F) {
	for _, seed := range []string{".", "My P._ipp._tcp.local", `a\.b. \\\027`, "\u202e\xff.z", `\25`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		name, err := wire.ParseName(text)
		if err != nil {
			return
		}
		for _, printed := range []string{name.String(), name.ZoneText()} {
			if again, err := wire.ParseName(printed); err != nil || again != name {
				t.Errorf("%q prints as %q, which is read as %q, %v", text, printed, again, err)
			}
		}
	})
}

func FuzzDataReadsBack(f *testing.F) {
	f.Add(dns.TypeTXT, "\x03a\"\x1b\x00")
	f.Add(dns.TypeA, "\x0a\x00\x00\x09")
	f.Add(dns.TypeSRV, "\x00\x00\x00\x00\x02\x77\x01h\x00")
	f.Add(dns.TypeNSEC, "\x01h\x00\x00\x01\x40")
	f.Add(dns.TypeHTTPS, "\x00\x01\x00\x00\x01\x00\x03\x02h2")
	f.Fuzz(func(t *testing.T, rrtype uint16, data string) {
		text := wire.Record{Type: rrtype, Data: data}.DataText()
		if strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
			t.Fatalf("%+q is not printable", text)
		}
		if text == fmt.Sprintf(`\# %d %x`, len(data), data) { // RFC 3597 §5
			return
		}
		rr, err := dns.NewRR(fmt.Sprintf(". 0 IN %v %s", dns.Type(rrtype), text))
		if err != nil {
			t.Fatal(err)
		}
		if again, err := wire.FromRR(rr); err != nil || again.Data != data {
			t.Errorf("%x prints as %s, which is read as %x, %v", data, text, again.Data, err)
		}
	})
}
