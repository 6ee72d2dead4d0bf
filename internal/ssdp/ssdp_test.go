package ssdp_test

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/ssdp"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	renderer = "urn:schemas-upnp-org:device:MediaRenderer:"
	alive    = "NOTIFY * HTTP/1.1\r\nHost: 239.255.255.250:1900\r\nLocation: http://10.0.0.7:8200/d.xml\r\nNT: " + renderer + "2\r\n" +
		"NTS: ssdp:alive\r\nUSN: uuid:7::" + renderer + "2\r\nWAKEUP: MAC=02:00:00:00:00:07;Timeout=10\r\n\r\n"
)

func advert(t *testing.T, text string) ssdp.Advert {
	m, err := ssdp.Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return m.Advert()
}

func TestSloppySearchesAreRead(t *testing.T) {
	for _, text := range []string{
		string(ssdp.NewSearch("roku:ecp")),
		"M-SEARCH * HTTP/1.1\nman: ssdp:discover\nst:roku:ecp",
		"M-SEARCH * HTTP/1.1\r\nMAN: \"ssdp:discover\"\r\nST: roku:ecp\r\n\x00",
	} {
		if m, err := ssdp.Parse([]byte(text)); err != nil || m.Kind != ssdp.Search || m.Type() != "roku:ecp" {
			t.Errorf("%q: %+v, %v", text, m, err)
		}
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	for text, want := range map[string]error{
		"":                                      ssdp.ErrMalformed,
		"GET / HTTP/1.1\r\nST: a\r\n":           ssdp.ErrMalformed,
		strings.Replace(alive, "USN", "USM", 1): ssdp.ErrMalformed,
		strings.Replace(alive, "Timeout", "\rLOCATION: x", 1):           ssdp.ErrMalformed,
		strings.Replace(alive, "Timeout", strings.Repeat("x", 5000), 1): ssdp.ErrOversized,
	} {
		if _, err := ssdp.Parse([]byte(text)); !errors.Is(err, want) {
			t.Errorf("%.60q: got %v, want %v", text, err, want)
		}
	}
}

func TestAnEarlierVersionIsAnsweredAsItself(t *testing.T) {
	a := advert(t, alive)
	for target, want := range map[string]bool{ssdp.All: true, renderer + "1": true, renderer + "2": true, renderer + "3": false, "upnp:rootdevice": false} {
		if a.Answers(target) != want {
			t.Errorf("%s: want %v", target, want)
		}
	}
	const want = "HTTP/1.1 200 OK\r\nEXT:\r\nST: " + renderer + "1\r\nUSN: uuid:7::" + renderer + "1\r\nCACHE-CONTROL: max-age=1800\r\n" +
		"Location: http://10.0.0.7:8200/d.xml\r\nWAKEUP: MAC=02:00:00:00:00:07;Timeout=10\r\n\r\n"
	if got := string(a.Response(renderer + "1")); got != want {
		t.Errorf("got %q", got)
	}
}

func TestOnlyAPlainAddressIsALocation(t *testing.T) {
	for location, want := range map[string]string{
		"http://10.0.0.7/": "10.0.0.7:80", "HTTP://10.0.0.7:1400": "10.0.0.7:1400", "http://tv.local/": "", "ftp://10.0.0.7:21/": "",
		"http://10.0.0.7@10.0.0.8/": "", "http://[fd00::7]/": "", "http://10.0.0.7/\r\nLOCATION: http://10.0.0.8/": "",
	} {
		at, ok := advert(t, strings.Replace(alive, "http://10.0.0.7:8200/d.xml", location, 1)).Location()
		if ok != (want != "") || ok && at.String() != want {
			t.Errorf("%q: %v, %v", location, at, ok)
		}
	}
}

func FuzzMessage(f *testing.F) {
	f.Add([]byte(alive))
	f.Add([]byte(strings.Replace(alive, "Timeout", strings.Repeat("é", 400), 1)))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := ssdp.Parse(data)
		if err != nil || m.Kind == ssdp.Search {
			return
		}
		a := m.Advert()
		if _, ok := a.Location(); !ok {
			return
		}
		other := ssdp.Advert{Type: "upnp:rootdevice", USN: "uuid:7", Headers: a.Headers}
		if got := ssdp.Adverts(ssdp.TXT(wire.MustName("a"), 1, "TV", []ssdp.Advert{a, other})); !reflect.DeepEqual(got, []ssdp.Advert{a, other}) {
			t.Errorf("%+v came back as %+v", a, got)
		}
		for _, sent := range [][]byte{a.Response(ssdp.All), a.Alive(), a.Byebye()} {
			if bytes.Index(sent, []byte("\r\n\r\n")) != len(sent)-4 || bytes.Count(sent, []byte("\r")) != bytes.Count(sent, []byte("\n")) {
				t.Errorf("%q is not strict", sent)
			}
		}
	})
}

func FuzzTXT(f *testing.F) {
	f.Add("1=NT: a", "2=USN: b", "2.1=\r\nc")
	f.Fuzz(func(t *testing.T, first, second, third string) {
		if len(first+second+third) > 255 {
			return
		}
		for _, a := range ssdp.Adverts(wire.NewTXT(wire.MustName("a"), 1, first, second, third)) {
			if m, err := ssdp.Parse(a.Alive()); err != nil || m.Type() != a.Type {
				t.Errorf("%+v gives %+v, %v", a, m, err)
			}
		}
	})
}
