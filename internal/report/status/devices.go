package status

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/internal/inventory"
	"github.com/sdproxy/sdproxy/wire"
)

// A Device is an item of /api/v1/devices: the services of one host. It is seen by
// those who see any of them.
type Device struct {
	// Name is the one that its owner would know.
	Name   string `json:"name"`
	Domain string `json:"domain"`
	// Join names the one that brings it, if any.
	Join      string       `json:"join,omitempty"`
	Host      string       `json:"host"`
	Addresses []netip.Addr `json:"addresses"`
	// Names and MACs are what else a pattern would match, with its host's name last.
	Names []string `json:"names"`
	MACs  []string `json:"macs"`
	Visibility
	Services []Service `json:"services"`
}

// A Service is an item of /api/v1/services.
type Service struct {
	catalog.Summary
	Visibility
}

// devices returns them by name. printers has the names that are configured, by folded instance.
func (s survey) devices(printers map[wire.Name]string) []Device {
	devices := []Device{}
	for _, found := range s.found() {
		if z, ok := s.zones[found.Domain.Fold()]; ok { // a reload may be between the bridge and the page
			d := z.describe(found, printers)
			d.Join = s.Plan.JoinOf(found.Domain)
			devices = append(devices, d)
		}
	}
	slices.SortFunc(devices, func(a, b Device) int {
		byName := cmp.Compare(strings.ToLower(a.Name), strings.ToLower(b.Name))
		return cmp.Or(byName, cmp.Compare(a.Domain, b.Domain), cmp.Compare(a.Host, b.Host), slices.CompareFunc(a.Services, b.Services, byType))
	})
	return devices
}

func (z zone) describe(found *inventory.Device, printers map[wire.Name]string) Device {
	d := Device{
		Name: wire.Printable(titleOf(found, printers)), Domain: catalog.Display(found.Domain), Host: catalog.Display(found.HostName),
		Addresses: found.Addrs, Names: []string{}, MACs: append([]string{}, found.MACs...), Services: []Service{},
	}
	for _, name := range append(slices.Clip(found.Names), found.Host) {
		if text := wire.Printable(name); name != "" && !slices.Contains(d.Names, text) {
			d.Names = append(d.Names, text)
		}
	}
	for _, service := range found.Services {
		seen := z.visibility(func(x bridge.Explainer) bridge.Reason { return x.Service(found, service) })
		if service.TXT.Type != 0 {
			service.TXT = dnssd.DropKeys(service.TXT, z.DropTXTKeys)
		}
		d.Services = append(d.Services, Service{service.Summary(), seen})
	}
	slices.SortFunc(d.Services, byType)
	d.Visibility = z.visibility(func(x bridge.Explainer) bridge.Reason { return x.Device(found) })
	return d
}

func titleOf(d *inventory.Device, printers map[wire.Name]string) string {
	var declared []string
	for _, s := range d.Services {
		declared = append(declared, printers[s.Name.Fold()])
	}
	declared = slices.Compact(slices.DeleteFunc(declared, func(name string) bool { return name == "" }))
	if len(declared) == 1 {
		return declared[0]
	}
	return d.Title()
}

func (h *Handler) printerNames() map[wire.Name]string {
	names := map[wire.Name]string{}
	for _, d := range h.daemon.State().Declared {
		for _, entry := range d.Entries() {
			for _, local := range entry.Instances {
				if name, fits := local.Rebase(dnssd.Local, d.Domain); fits && entry.Printer != nil {
					names[name.Fold()] = entry.Printer.Name
				}
			}
		}
	}
	return names
}

func byType(a, b Service) int {
	return cmp.Or(cmp.Compare(a.Type, b.Type), cmp.Compare(a.Name, b.Name))
}

func (s survey) services() []Service {
	services := []Service{}
	for _, d := range s.devices(nil) {
		services = append(services, d.Services...)
	}
	slices.SortFunc(services, byType)
	return services
}
