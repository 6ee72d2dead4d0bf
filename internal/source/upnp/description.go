package upnp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/ssdp"
)

// A Sonos speaker's description is about 10 KiB.
const maxDescription, maxName = 64 << 10, 200

// A Fetcher returns the document at a LOCATION. With an error it may return a part.
type Fetcher func(ctx context.Context, location string) ([]byte, error)

// FetcherOn returns the [Fetcher] for the real devices on an interface.
func FetcherOn(iface string) Fetcher {
	// It uses no proxy and, without a client, follows no redirect.
	transport := &http.Transport{
		DialContext:       ssdp.Dialer(iface).DialContext,
		DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 8 << 10,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // a device signs for itself, and is trusted no more than by HTTP
	}
	return func(ctx context.Context, location string) ([]byte, error) { return fetchBy(ctx, transport, location) }
}

func fetchBy(ctx context.Context, transport *http.Transport, location string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, location, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("User-Agent", "sdproxy UPnP/1.1")
	response, err := transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New("the device gave status " + strconv.Itoa(response.StatusCode))
	}
	document, err := io.ReadAll(io.LimitReader(response.Body, maxDescription+1))
	if len(document) > maxDescription {
		return document[:maxDescription], errors.New("the description is too large")
	}
	return document, err
}

type description struct {
	// name is the first friendlyName, which is the root device's.
	name                 string
	hasDevice, isGateway bool
}

// parseDescription reads only the text of a few elements, and needs no well-formed XML.
func parseDescription(document []byte) (d description) {
	for rest := string(document); rest != ""; {
		var element, text string
		_, rest, _ = strings.Cut(rest, "<")
		if strings.HasPrefix(rest, "!--") {
			_, rest, _ = strings.Cut(rest, "-->")
			continue
		}
		element, rest, _ = strings.Cut(rest, ">")
		text, rest = cutText(rest)
		switch localName(element) {
		case "friendlyname":
			d.name = cmp.Or(d.name, dnssd.Shorten(strings.Join(strings.Fields(strings.ToValidUTF8(text, "\uFFFD")), " "), maxName))
		case "devicetype", "servicetype":
			d.hasDevice, d.isGateway = true, d.isGateway || ssdp.IsGateway(text)
		}
	}
	return d
}

// localName returns that of a start tag in lower case, and "" for any other tag.
func localName(tag string) string {
	words := strings.Fields(dnssd.Fold(tag))
	if len(words) == 0 || strings.HasPrefix(tag, "/") || strings.HasSuffix(tag, "/") {
		return ""
	}
	return words[0][strings.LastIndexByte(words[0], ':')+1:]
}

// cutText returns the text up to the next tag.
func cutText(document string) (text, rest string) {
	var b strings.Builder
	for {
		end := strings.IndexByte(document, '<')
		if end < 0 {
			return "", "" // it was cut off
		}
		b.WriteString(entity.ReplaceAllStringFunc(document[:end], decodeEntity))
		data, isCDATA := strings.CutPrefix(document[end:], "<![CDATA[")
		if !isCDATA {
			return b.String(), document[end:]
		}
		data, document, _ = strings.Cut(data, "]]>")
		b.WriteString(data)
	}
}

var (
	entity        = regexp.MustCompile(`&#?\w+;`)
	namedEntities = map[string]string{"&amp;": "&", "&lt;": "<", "&gt;": ">", "&quot;": `"`, "&apos;": "'"}
)

func decodeEntity(text string) string {
	digits, isNumeric := strings.CutPrefix(strings.TrimSuffix(text, ";"), "&#")
	base := 10
	if hex, isHex := strings.CutPrefix(digits, "x"); isHex {
		digits, base = hex, 16
	}
	code, err := strconv.ParseInt(digits, base, 32)
	if !isNumeric || err != nil {
		return cmp.Or(namedEntities[text], text)
	}
	return string(rune(code))
}
