package ipp

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/OpenPrinting/goipp"

	"github.com/sdproxy/sdproxy/pushclient"
)

// reply encodes printers, each written as name=value|value lines.
func reply(status goipp.Status, printers ...string) []byte {
	m := goipp.NewResponse(goipp.DefaultVersion, status, 1)
	m.Groups.Add(goipp.Group{Tag: goipp.TagOperationGroup, Attrs: goipp.Attributes{
		goipp.MakeAttribute("attributes-charset", goipp.TagCharset, goipp.String("utf-8")),
		goipp.MakeAttribute("attributes-natural-language", goipp.TagLanguage, goipp.String("en")),
	}})
	for _, printer := range printers {
		group := goipp.Group{Tag: goipp.TagPrinterGroup}
		for line := range strings.SplitSeq(printer, "\n") {
			name, values, _ := strings.Cut(line, "=")
			attr := goipp.Attribute{Name: name}
			for v := range strings.SplitSeq(values, "|") {
				var bits int32
				if _, err := fmt.Sscanf(v, "0x%x", &bits); err == nil {
					attr.Values.Add(goipp.TagEnum, goipp.Integer(bits))
				} else if v == "true" || v == "false" {
					attr.Values.Add(goipp.TagBoolean, goipp.Boolean(v == "true"))
				} else {
					attr.Values.Add(goipp.TagText, goipp.String(v))
				}
			}
			group.Add(attr)
		}
		m.Groups.Add(group)
	}
	data, err := m.EncodeBytes()
	if err != nil {
		panic(err)
	}
	return data
}

func mock(answer func(goipp.Message) []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var m goipp.Message
		if m.Decode(r.Body) == nil {
			w.Header().Set("Content-Type", goipp.ContentType)
			_, _ = w.Write(answer(m))
		}
	}
}

func always(data []byte) http.HandlerFunc { return mock(func(goipp.Message) []byte { return data }) }

func serve(t *testing.T, h http.Handler, path string) Target {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return Target{URI: "ipp://" + s.Listener.Addr().String() + path}
}

func expectValid(t *testing.T, queues []Queue) {
	t.Helper()
	names := map[string]bool{}
	for _, q := range queues {
		if q.Name == "" || len(q.Name) > maxLabel || q.Name != cleanText(q.Name) || names[strings.ToLower(q.Name)] {
			t.Errorf("bad or repeated name %q", q.Name)
		}
		names[strings.ToLower(q.Name)] = true
		for _, s := range q.TXT {
			if len(s) > maxString || !utf8.ValidString(s) {
				t.Errorf("bad string %q", s)
			}
		}
		if size := len(strings.Join(q.TXT, "")) + len(q.TXT); size > maxTXT {
			t.Errorf("TXT has %d bytes", size)
		}
	}
}

func describe(t *testing.T, target Target) []Queue {
	t.Helper()
	d, err := Describe(t.Context(), target)
	if err != nil {
		t.Fatal(err)
	}
	if fmt.Sprint(d.Addresses) != "[127.0.0.1]" {
		t.Errorf("addresses are %v", d.Addresses)
	}
	expectValid(t, d.Queues)
	return d.Queues
}

func TestCheck(t *testing.T) {
	for target, want := range map[Target]string{
		{URI: "ipps://[2001:db8::9]:443/a%20b"}:      "<nil>",
		{URI: "ipp://Print-1.example."}:              "<nil>",
		{URI: "http://p/"}:                           "ipp:// or ipps://",
		{URI: "ipp:///x"}:                            "no host",
		{URI: "ipp://me:secret@p/"}:                  "credentials",
		{URI: "ipp://p:65536/"}:                      "port",
		{URI: "ipp://192.0.2.300/"}:                  "neither",
		{URI: "ipp://p/a%0Ab"}:                       "control",
		{URI: "ipp://p/" + strings.Repeat("x", 253)}: "shorter",
		{URI: "ipp://p/", Pin: "x"}:                  "needs TLS",
		{URI: "ipps://p/", Pin: "x"}:                 "SHA-256",
		{URI: "ipp://p/", Name: "\x01"}:              "nothing to show",
	} {
		if got := fmt.Sprint(target.Check()); !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%+v: got %s, want %s", target, got, want)
		}
	}
}

func TestRecords(t *testing.T) {
	var filler string
	for i := range 300 {
		filler += fmt.Sprintf("x/%d|", i)
	}
	long := strings.Repeat("é", 400)
	const formats = "document-format-supported="
	for _, c := range []struct{ printer, subtypes, has, lacks string }{
		{formats + "application/octet-stream|application/pdf\nurf-supported=W8\nipp-features-supported=ipp-everywhere", "", "pdl=application/pdf Color=F Duplex=F rp=ipp/print", "URF TLS air"},
		{formats + "image/urf|image/pwg-raster\nurf-supported=none", "", "pdl=image/urf,image/pwg-raster", "URF"},
		{formats + "image/urf\nurf-supported=W8|RS300\ncolor-supported=true\nsides-supported=two-sided-long-edge", "_universal", "URF=W8,RS300 Color=T Duplex=T", ""},
		{"printer-uri-supported=ipps://p/|ipp://p/\nuri-authentication-supported=none|basic\nuri-security-supported=tls|none", "", "air=username,password TLS=1.2", ""},
		{"printer-info=\x1b\xff\nprinter-more-info=javascript:x\nprinter-uuid=x\nprinter-device-id=MFG:Acme;", "", "usb_MFG=Acme", "adminurl UUID"},
		{formats + filler + "image/urf|image/pwg-raster\nipp-features-supported=ipp-everywhere\nurf-supported=" + filler + "W8|RS300\nprinter-info=" + long +
			"\nprinter-location=" + long + "\nprinter-make-and-model=" + long, "_print _universal", ",image/urf,image/pwg-raster ,W8,RS300 éé", ""},
	} {
		q := describe(t, serve(t, always(reply(0, c.printer)), "/ipp/print"))[0]
		txt := strings.Join(q.TXT, "\n") + "\n"
		if strings.Join(q.Subtypes, " ") != c.subtypes {
			t.Errorf("subtypes are %q, want %q", q.Subtypes, c.subtypes)
		}
		for _, want := range strings.Fields(c.has) {
			if !strings.Contains(txt, want+"\n") {
				t.Errorf("no %s in %q", want, q.TXT)
			}
		}
		for _, key := range strings.Fields(c.lacks) {
			if strings.Contains(txt, key+"=") {
				t.Errorf("%s in %q", key, q.TXT)
			}
		}
	}
}

func TestRoot(t *testing.T) {
	for _, c := range []struct {
		list, printer []byte
		want          string
	}{
		{reply(0, "printer-name=a\nprinter-info=Hall", "printer-name=b\nprinter-info=hall\nprinter-type=0x1", "printer-name=c\nprinter-is-shared=false",
			"printer-name=d\nprinter-type=0x2", "printer-name="+strings.Repeat("x", 250)), nil, "Hall (a) rp=printers/a;hall (b) rp=classes/b;"},
		{reply(0), nil, ""},
		{reply(goipp.StatusErrorNotFound), reply(goipp.StatusErrorNotFound), ""},
		{reply(goipp.StatusErrorOperationNotSupported), reply(0, "printer-info=Plain"), "Plain rp=;"},
	} {
		var got string
		for _, q := range describe(t, serve(t, mock(func(m goipp.Message) []byte {
			switch {
			case m.Version != goipp.MakeVersion(1, 1):
				return reply(goipp.StatusErrorVersionNotSupported)
			case goipp.Op(m.Code) == goipp.OpCupsGetPrinters:
				return c.list
			}
			return c.printer
		}), "")) {
			got += q.Name + " " + q.TXT[2] + ";"
		}
		if got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

const okHeader = "HTTP/1.1 200 OK\r\n\r\n"

func TestBadReplies(t *testing.T) {
	const start = okHeader + "\x02\x00\x00\x00\x00\x00\x00\x01\x04"
	for want, response := range map[string]string{
		"without a reply":      "",
		"not HTTP":             "\x1b[2Jhello\r\n",
		"not followed":         "HTTP/1.1 307 x\r\nLocation: /other\r\n\r\n",
		"use ipps://":          "HTTP/1.1 426 x\r\n\r\n",
		"header is larger":     strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 2000),
		"compressed":           "HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n",
		"cut short":            start + "\x41\xff\xff",
		"nested":               start + strings.Repeat("\x34\x00\x00\x00\x00", 1000),
		"larger than 1 MiB":    start + strings.Repeat("\x41\x00\x00\x00\x00", 300000),
		"more than 10000":      start + strings.Repeat("\x04", 20000),
		"client-error-not-fou": okHeader + string(reply(goipp.StatusErrorNotFound)),
	} {
		err := readResponse(strings.NewReader(response), maxPrinterReply, new(printerList))
		if got := fmt.Sprint(err); !strings.Contains(got, want) || got != cleanText(got) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestStalledReply(t *testing.T) {
	target := serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	}), "/ipp/print")
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := Describe(ctx, target); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestPin(t *testing.T) {
	s := httptest.NewTLSServer(always(reply(0, "printer-info=Hall")))
	defer s.Close()
	target := Target{URI: "ipps://" + s.Listener.Addr().String() + "/ipp/print", Name: "Lobby"}
	pin := pushclient.Pin(s.Certificate())
	for _, target.Pin = range []string{"", pin} {
		if q := describe(t, target)[0]; q.Name != "Lobby" || q.Type != "_ipps._tcp" || !slices.Contains(q.TXT, "TLS=1.2") {
			t.Errorf("got %+v", q)
		}
	}
	target.Pin = strings.Repeat("00", 32)
	if _, err := Describe(t.Context(), target); !strings.Contains(fmt.Sprint(err), pin) {
		t.Errorf("got %v, want the pin seen", err)
	}
}

func FuzzReply(f *testing.F) {
	f.Add(reply(0, "printer-name=a\nprinter-type=0x4\ndocument-format-supported=image/urf\nurf-supported=W8", "printer-name=A\ncolor-supported=true"))
	f.Fuzz(func(t *testing.T, body []byte) {
		list := new(printerList)
		err := readResponse(io.MultiReader(strings.NewReader(okHeader), bytes.NewReader(body)), maxPrinterReply, list)
		printers := list.printers
		if err != nil && err.Error() != cleanText(err.Error()) {
			t.Errorf("unprintable error %q", err)
		}
		c := client{endpoint: endpoint{host: "printer"}}
		queues, _ := c.sharedQueues(printers)
		expectValid(t, queues)
	})
}

func TestAServersListIsKeptAsFarAsThereIsRoom(t *testing.T) {
	var groups goipp.Groups
	for i := range 20 {
		group := goipp.Group{Tag: goipp.TagPrinterGroup}
		group.Add(goipp.MakeAttribute("printer-name", goipp.TagName, goipp.String(fmt.Sprintf("queue%04d", i))))
		group.Add(goipp.MakeAttribute("printer-is-shared", goipp.TagBoolean, goipp.Boolean(i < 1 || i > 10)))
		groups.Add(group)
	}
	body, err := (&goipp.Message{Version: goipp.DefaultVersion, Groups: groups}).EncodeBytes()
	if err != nil {
		t.Fatal(err)
	}
	for room, want := range map[Room][2]int{{}: {10, 0}, {Queues: 4}: {4, 6}, {Bytes: 30}: {3, 7}} {
		list := &printerList{room: room}
		err := decode(bufio.NewReader(bytes.NewReader(body)), list)
		if got := [2]int{len(list.printers), list.omitted}; got != want || err != nil {
			t.Errorf("with %+v, kept and omitted %v, want %v: %v", room, got, want, err)
		}
	}
}
