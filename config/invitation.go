package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/system/certs"
)

// An Invitation says where a proxy is and which key it has. It grants nothing.
type Invitation struct {
	// Server is a host and a port.
	Server string
	Pin    string
}

const invitationScheme = "sdproxy"

func (i Invitation) String() string {
	u := url.URL{Scheme: invitationScheme, Host: i.Server, RawQuery: "pin=" + i.Pin}
	return u.String()
}

// ParseInvitation reads what "sdproxy invite" prints.
func ParseInvitation(text string) (Invitation, error) {
	invitation, err := parseInvitation(strings.TrimSpace(text))
	if err != nil {
		return Invitation{}, fmt.Errorf(`the invitation %w%s; copy the whole line that "sdproxy invite" prints`, err, invisibleIn(text))
	}
	return invitation, nil
}

func parseInvitation(text string) (Invitation, error) {
	if !strings.HasPrefix(dnssd.Fold(text), invitationScheme+"://") {
		return Invitation{}, errors.New("does not begin with sdproxy://")
	}
	u, err := url.Parse(text)
	if malformed, ok := errors.AsType[*url.Error](err); ok {
		return Invitation{}, fmt.Errorf("is malformed: %w", escape.Error(malformed.Err))
	}
	port, portErr := strconv.ParseUint(cmp.Or(u.Port(), "853"), 10, 16)
	switch {
	case u.Hostname() == "":
		return Invitation{}, errors.New("has no address")
	case strings.Contains(u.Hostname(), ":") && !strings.HasPrefix(u.Host, "["):
		return Invitation{}, errors.New("has an IPv6 address without brackets")
	case portErr != nil || port == 0:
		return Invitation{}, errors.New("has a port that is not from 1 to 65535")
	case u.User != nil || strings.Trim(u.Path, "/") != "":
		return Invitation{}, errors.New("has more than an address and a pin")
	}
	// A + is base64's, not a space. Other keys are left for later releases.
	query, _ := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	pin, isPin := certs.ParsePin(query.Get("pin"))
	switch {
	case len(query["pin"]) == 0:
		return Invitation{}, errors.New("has no pin")
	case len(query["pin"]) > 1:
		return Invitation{}, errors.New("has more than one pin")
	case !isPin:
		return Invitation{}, errors.New("has a pin that is cut short or changed")
	}
	return Invitation{net.JoinHostPort(u.Hostname(), fmt.Sprint(port)), pin.String()}, nil
}

// MarshalText implements [encoding.TextMarshaler].
func (i Invitation) MarshalText() ([]byte, error) { return []byte(i.String()), nil }

// UnmarshalText is [ParseInvitation].
func (i *Invitation) UnmarshalText(text []byte) (err error) {
	*i, err = ParseInvitation(string(text))
	return err
}

// defaultName returns the host in the form of a suffix, such as 10-8-0-1.
func (i Invitation) defaultName() string {
	host, _, _ := net.SplitHostPort(i.Server)
	name := strings.Join(strings.FieldsFunc(host, dnssd.SeparatesWords), "-")
	return cmp.Or(strings.TrimRight(dnssd.Shorten(name, dnssd.MaxSuffix), "-"), "remote")
}
