// Package ssdp is the Simple Service Discovery Protocol of UPnP, over IPv4: its
// messages, its sockets, and the records that stand for a device in a zone.
//
// It reads leniently and writes strictly, as clients do the opposite.
package ssdp

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
)

// Group is where devices announce themselves and clients search.
var Group = netip.MustParseAddrPort("239.255.255.250:1900")

const (
	// SearchPort is the one from which a proxy searches, so that a firewall can admit the answers.
	SearchPort = 1901
	// MaxMessage is several times what real devices send.
	MaxMessage = 4096
	maxHeaders = 64
)

// The reasons for which a message is dropped.
var (
	ErrOversized = errors.New("the SSDP message is too large")
	ErrMalformed = errors.New("the SSDP message is malformed")
)

// A Kind says what a message is for.
type Kind uint8

// The kinds.
const (
	Search Kind = iota + 1
	Response
	// Alive includes ssdp:update, which also says where a device is.
	Alive
	Byebye
)

// A Header is as the device spelt it. It has no control character but a tab.
type Header struct{ Name, Value string }

func (h Header) String() string { return strings.TrimRight(h.Name+": "+h.Value, " ") }

// Headers are in the device's order.
type Headers []Header

// Get returns the first value of a name in any case, or "".
func (hs Headers) Get(name string) string {
	for _, h := range hs {
		if strings.EqualFold(h.Name, name) {
			return h.Value
		}
	}
	return ""
}

// Without returns a copy that lacks some names.
func (hs Headers) Without(names ...string) Headers {
	return slices.DeleteFunc(slices.Clone(hs), func(h Header) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(h.Name, name) })
	})
}

// A Message is one datagram.
type Message struct {
	Kind Kind
	Headers
}

// Parse takes bare line feeds, and needs no empty line at the end.
func Parse(data []byte) (Message, error) {
	if len(data) > MaxMessage {
		return Message{}, ErrOversized
	}
	lines := strings.Split(strings.TrimRight(string(data), "\x00"), "\n")
	var m Message
	for _, line := range lines[1:] {
		line = strings.TrimSuffix(line, "\r")
		if line == "" {
			break
		}
		h, ok := parseHeader(line)
		if !ok {
			return Message{}, ErrMalformed
		}
		m.Headers = append(m.Headers, h)
	}
	if len(m.Headers) > maxHeaders {
		return Message{}, ErrOversized
	}
	m.Kind = m.kind(strings.Fields(strings.ToUpper(lines[0])))
	if m.Kind == 0 || m.Type() == "" || m.Kind != Search && m.Get("USN") == "" {
		return Message{}, ErrMalformed
	}
	return m, nil
}

func parseHeader(line string) (Header, bool) {
	name, value, hasColon := strings.Cut(line, ":")
	h := Header{strings.Trim(name, " \t"), strings.Trim(value, " \t")}
	isNoToken := func(c rune) bool { return c <= ' ' || c > '~' }
	isControl := func(c rune) bool { return c < ' ' && c != '\t' || c == '\x7f' }
	return h, hasColon && h.Name != "" && !strings.ContainsFunc(h.Name, isNoToken) && !strings.ContainsFunc(h.Value, isControl)
}

// kind returns 0 if the words of the first line and the headers make none.
func (m Message) kind(first []string) Kind {
	if len(first) < 2 {
		return 0
	}
	switch subtype := strings.ToLower(m.Get("NTS")); {
	case first[0] == "M-SEARCH" && strings.EqualFold(strings.Trim(m.Get("MAN"), `"`), "ssdp:discover"):
		return Search
	case strings.HasPrefix(first[0], "HTTP/1.") && first[1] == "200":
		return Response
	case first[0] != "NOTIFY":
	case subtype == "ssdp:alive", subtype == "ssdp:update":
		return Alive
	case subtype == "ssdp:byebye":
		return Byebye
	}
	return 0
}

// Type returns what is searched for or advertised.
func (m Message) Type() string {
	if m.Kind == Search || m.Kind == Response {
		return m.Get("ST")
	}
	return m.Get("NT")
}

// NewSearch returns a search that devices answer within a second.
func NewSearch(target string) []byte { return newSearch(target, proxyAgent) }

// NewClientSearch returns one that proxies answer too.
func NewClientSearch(target string) []byte { return newSearch(target, "sdproxy/1 UPnP/1.0 client/1") }

func newSearch(target, agent string) []byte {
	return format("M-SEARCH * HTTP/1.1", Headers{{"HOST", Group.String()}, {"MAN", `"ssdp:discover"`}, {"MX", "1"}, {"ST", target}, {"USER-AGENT", agent}})
}

// proxyAgent marks a proxy's search even after a reflector has changed its port.
const proxyAgent = "sdproxy/1 UPnP/1.0 sdproxy/1"

// IsFromProxy reports whether a search is a proxy's. To act on it could start a loop.
func (m Message) IsFromProxy(from netip.AddrPort) bool {
	return from.Port() == SearchPort || m.Get("USER-AGENT") == proxyAgent
}

func format(first string, headers Headers) []byte {
	data := []byte(first + "\r\n")
	for _, h := range headers {
		data = append(append(data, h.String()...), "\r\n"...)
	}
	return append(data, "\r\n"...)
}
