package ipp

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/system/certs"
)

const (
	defaultPort = 631 // of both schemes (RFC 7472 §4.3)
	exampleURI  = "ipp://192.0.2.9/ipp/print"
)

// Target is a printer, or a CUPS server's root, and how to ask it.
type Target struct {
	URI  string
	Name string // in place of its own; for a CUPS server, put before each queue's name
	Pin  string // of the certificate's key, as pushclient.Pin writes it; empty accepts any
	Room Room
}

// Room bounds what is kept of a server's list. A zero field means no bound but
// the reply's own.
type Room struct{ Queues, Bytes int }

// endpoint is a Target that has been checked.
type endpoint struct {
	secure   bool
	host     string
	port     uint16
	resource string // the path and query, escaped as in an HTTP request
	rp       string // the same, as the TXT record has it; empty at the root
	pin      *certs.Pin
}

// Check reports what is wrong with t. It contacts nothing.
func (t Target) Check() error {
	_, err := t.endpoint()
	return err
}

// Host returns the URI's host name or address, without brackets or port.
func (t Target) Host() string {
	u, err := url.Parse(t.URI)
	if err != nil {
		return ""
	}
	return u.Hostname()
}

// HostLabel returns the label in .local, like printer-10-20-0-9, that stands for a URI's host.
func HostLabel(host string) string {
	words := strings.FieldsFunc(dnssd.Fold(host), func(c rune) bool { return (c < 'a' || c > 'z') && (c < '0' || c > '9') })
	return strings.TrimRight(dnssd.Shorten("printer-"+strings.Join(words, "-"), maxLabel), "-")
}

// endpoint's errors never repeat the URI, which may hold a password.
func (t Target) endpoint() (endpoint, error) {
	u, err := url.Parse(t.URI)
	switch {
	case err != nil:
		return endpoint{}, errors.New("uri is malformed; write it like " + exampleURI)
	case u.Scheme != "ipp" && u.Scheme != "ipps":
		return endpoint{}, errors.New("uri must begin with ipp:// or ipps://; write it like " + exampleURI)
	case u.User != nil:
		return endpoint{}, errors.New("uri holds credentials; remove them, since clients sign in by themselves")
	case u.Hostname() == "":
		return endpoint{}, errors.New("uri has no host; write it like " + exampleURI)
	case u.Fragment != "":
		return endpoint{}, errors.New("uri has a fragment; remove it, or write # as %23")
	case strings.Contains(u.RawQuery, " "):
		return endpoint{}, errors.New("uri has a space; write it as %20")
	}
	e := endpoint{secure: u.Scheme == "ipps", host: u.Hostname(), port: defaultPort, resource: u.RequestURI()}
	if err := checkHost(u); err != nil {
		return endpoint{}, err
	}
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || port == 0 {
			return endpoint{}, fmt.Errorf("uri has port %s; use 1 to 65535, or leave it out for 631", u.Port())
		}
		e.port = uint16(port)
	}
	e.rp, err = resourcePath(u)
	if err != nil {
		return endpoint{}, err
	}
	if t.Name != "" && cleanName(t.Name) == "" {
		return endpoint{}, fmt.Errorf("name %q has nothing to show; write a name, or leave it out", t.Name)
	}
	if t.Pin == "" {
		return e, nil
	}
	if !e.secure {
		return endpoint{}, errors.New("pin needs TLS; use an ipps:// uri, or remove the pin")
	}
	pin, ok := certs.ParsePin(t.Pin)
	if !ok {
		return endpoint{}, fmt.Errorf("pin %q is no SHA-256 hash of a key; write %s and the hash in base64", t.Pin, certs.PinPrefix)
	}
	e.pin = &pin
	return e, nil
}

// resourcePath returns the TXT record's rp, which clients escape by themselves.
// It is never shortened or cleaned, since it would name something else.
func resourcePath(u *url.URL) (string, error) {
	rp := strings.TrimPrefix(u.Path, "/")
	if u.RawQuery != "" {
		rp += "?" + u.RawQuery
	}
	switch {
	case len(rp) > maxResource:
		return "", fmt.Errorf("uri has a path of %d bytes, and a TXT record's rp holds %d; use a shorter path", len(rp), maxResource)
	case rp != cleanText(rp):
		return "", errors.New("uri's path has control characters or is not UTF-8; write it like " + exampleURI)
	}
	return rp, nil
}

func checkHost(u *url.URL) error {
	host := u.Hostname()
	addr, err := netip.ParseAddr(host)
	switch {
	case strings.Contains(host, ":") && !strings.HasPrefix(u.Host, "["):
		return errors.New("uri has an IPv6 address without brackets; write it like ipp://[2001:db8::9]/ipp/print")
	case err == nil && (addr.IsUnspecified() || addr.IsMulticast()):
		return fmt.Errorf("uri's host %q is no single device; use the printer's own address", host)
	case err != nil && !isHostName(host):
		return fmt.Errorf("uri's host %q is neither an address nor a host name; write it like %s", host, exampleURI)
	}
	return nil
}

func isHostName(host string) bool {
	if len(host) > 253 || strings.Trim(host, "0123456789.") == "" {
		return false
	}
	for label := range strings.SplitSeq(strings.ToLower(strings.TrimSuffix(host, ".")), ".") {
		if label == "" || len(label) > maxLabel || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return true
}
