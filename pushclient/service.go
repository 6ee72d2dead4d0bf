package pushclient

import (
	"fmt"
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/wire"
)

// A Service is one instance of DNS-Based Service Discovery (RFC 6763), such as a
// printer. Its strings are the device's own bytes: pass them through
// [wire.Printable] before they reach a terminal or a log.
type Service struct {
	// Name identifies it. Use Name.Fold() as the key of a map.
	Name wire.Name
	// Instance, Type and Domain are the parts of Name, such as "Office Printer",
	// "_ipp._tcp" and br-iot.home.arpa. Type is in lower case.
	Instance, Type string
	Domain         wire.Name

	Host wire.Name
	Port uint16
	// Addrs are the host's, sorted, with IPv4 first.
	Addrs []netip.Addr
	// TXT has the strings of its TXT record in order, such as "rp=ipp/print".
	TXT []string
}

func serviceOf(s catalog.Service) Service {
	instance, serviceType, domain := s.Parts()
	host, _ := s.SRV.Target()
	return Service{
		Name: s.Name, Instance: instance, Type: serviceType, Domain: domain,
		Host: host, Port: s.SRV.Port(), Addrs: s.Addrs(), TXT: s.Texts(),
	}
}

// A BrowseKind says what a [BrowseEvent] reports.
type BrowseKind int

const (
	// StateChanged reports a new State, or a new kind of Err, and no service.
	StateChanged BrowseKind = iota
	// ServiceAdded reports a service that is new, or was there when the browse began.
	ServiceAdded
	// ServiceChanged reports all of a service, of which some part is different.
	ServiceChanged
	// ServiceRemoved reports a service that has gone, as it was last reported.
	ServiceRemoved
)

func (k BrowseKind) String() string { return [...]string{"state", "add", "update", "remove"}[k] }

// A BrowseEvent is news from [Client.Browse].
type BrowseEvent struct {
	Kind    BrowseKind
	Service Service
	// State is the worst among the subscriptions of the browse, on every event.
	State State
	// Err says why the state is not Live.
	Err error
}

// String returns e as one line for people, which is safe to print. A service
// looks as it does in "sdproxy browse".
func (e BrowseEvent) String() string {
	s := e.Service
	switch {
	case e.Kind != StateChanged:
		return catalog.Event{Kind: e.Kind.String(), Summary: catalog.Summarise(s.Name, s.Host, s.Port, s.Addrs, s.TXT)}.String()
	case e.Err != nil:
		return fmt.Sprintf("%v: %v", e.State, escape.Error(e.Err))
	}
	return e.State.String()
}
