package declared

import (
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/source/ipp"
	"github.com/sdproxy/sdproxy/wire"
)

const hostTTL, otherTTL = 120, 4500 // RFC 6762 §10

// printerLists are the lists on which a printer may turn out to be.
var printerLists = []wire.Name{
	dnssd.LocalTypes,
	wire.MustName("_ipp._tcp.local"), wire.MustName("_ipps._tcp.local"),
	wire.MustName("_fax-ipp._tcp.local"), wire.MustName("_fax-ipps._tcp.local"),
	wire.MustName("_universal._sub._ipp._tcp.local"), wire.MustName("_universal._sub._ipps._tcp.local"),
	wire.MustName("_print._sub._ipp._tcp.local"), wire.MustName("_print._sub._ipps._tcp.local"),
	wire.MustName("_cups._sub._ipp._tcp.local"), wire.MustName("_cups._sub._ipps._tcp.local"),
}

func isPrinterInstance(name wire.Name) bool {
	parsed, _ := dnssd.Parse(name, dnssd.Local)
	return parsed.Shape == dnssd.Instance && slices.Contains([]string{"_ipp._tcp", "_ipps._tcp", "_fax-ipp._tcp", "_fax-ipps._tcp"}, parsed.Type)
}

// services returns what e offers, given what a printer has said of itself.
func (e Entry) services(d ipp.Description) (services []Service) {
	if e.Service != nil {
		return []Service{*e.Service}
	}
	for _, q := range d.Queues {
		services = append(services, Service{
			Name: q.Name, Type: q.Type, Subtypes: q.Subtypes, Host: printerHost(*e.Printer), Addresses: d.Addresses, Port: q.Port, TXT: q.TXT,
		})
	}
	return services
}

// printerHost returns a name like printer-10-20-0-9.local.
func printerHost(t ipp.Target) wire.Name {
	host, _ := dnssd.Local.Child(ipp.HostLabel(t.Host())) // it is short enough
	return host
}

// qualified returns a printer's name with where it is, as in "Laser (10.20.0.9)".
func qualified(name string, t ipp.Target) string {
	const maxPlace = 44
	place := t.Host()
	if uri, err := url.Parse(t.URI); err == nil {
		place = strings.TrimSuffix(uri.Host, ":631")
		if queue := path.Base(uri.Path); queue != "print" && queue != "/" && queue != "." {
			place += "/" + queue
		}
	}
	// The end says most: the last part of an address, the port and the queue.
	suffix := " (" + strings.ToValidUTF8(place[max(0, len(place)-maxPlace):], "") + ")"
	return dnssd.WithSuffix(name, suffix)
}

// The configuration and package ipp have checked the lengths of these names.

func (s Service) list() wire.Name {
	list, _ := dnssd.Join(s.Type, dnssd.Local)
	return list
}

func (s Service) instance() wire.Name {
	instance, _ := s.list().Child(s.Name)
	return instance
}

func (s Service) records() []wire.Record {
	list, instance := s.list(), s.instance()
	records := []wire.Record{
		wire.NewPTR(dnssd.LocalTypes, otherTTL, list), wire.NewPTR(dnssd.LocalLists, otherTTL, list), wire.NewPTR(list, otherTTL, instance),
	}
	for _, subtype := range s.Subtypes {
		if name, err := list.Child(subtype, "_sub"); err == nil {
			records = append(records, wire.NewPTR(dnssd.LocalLists, otherTTL, name), wire.NewPTR(name, otherTTL, instance))
		}
	}
	records = append(records, wire.NewSRV(instance, hostTTL, 0, 0, s.Port, s.Host), wire.NewTXT(instance, otherTTL, s.TXT...))
	for _, addr := range s.Addresses {
		records = append(records, wire.NewAddress(s.Host, hostTTL, addr))
	}
	return records
}

// Host returns the name of e's host without .local, or "" if it has a full DNS name.
func (e Entry) Host() string {
	var host wire.Name
	if e.Service != nil {
		host = e.Service.Host
	} else {
		host = printerHost(*e.Printer)
	}
	if label, parent := host.Cut(); parent.Equal(dnssd.Local) {
		return label
	}
	return ""
}
