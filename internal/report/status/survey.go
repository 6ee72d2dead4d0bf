package status

import (
	"context"
	"fmt"
	"hash/crc32"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sdproxy/sdproxy/internal/catalog"
	"github.com/sdproxy/sdproxy/internal/inventory"
)

// A survey is a look at the bridge's inventories, which hide nothing.
type survey struct {
	*Options
	inventories []*inventory.Inventory
	// pattern, if not empty, is what its devices must match.
	pattern  string
	unserved []string
}

// look keeps the inventories going, and waits for those that have just begun.
func (h *Handler) look(ctx context.Context) survey {
	options := h.access.Load()
	options.Bridge.Look()
	s := survey{Options: options, inventories: options.Bridge.Inventories()}
	for _, inv := range s.inventories {
		select {
		case <-time.After(time.Until(inv.Began.Add(inventory.WarmUp))):
		case <-ctx.Done():
		}
	}
	return s
}

// version changes with the devices, and with who sees them.
func (s survey) version() string {
	version := s.configuredAt.UnixNano()
	for _, inv := range s.inventories {
		version += inv.Version()
	}
	return fmt.Sprintf("%x-%x", version, crc32.ChecksumIEEE([]byte(strings.Join(s.unserved, " "))))
}

func (s survey) found() (devices []*inventory.Device) {
	for _, inv := range s.inventories {
		devices = append(devices, inv.Devices()...)
	}
	if s.pattern == "" {
		return devices
	}
	return slices.DeleteFunc(devices, func(d *inventory.Device) bool {
		device := d.Device
		device.Matched = nil // requests could fill it with patterns
		return !device.IsDeniedBy(s.pattern)
	})
}

func (h *Handler) lists() []string {
	names := []string{}
	for _, list := range h.access.Load().Bridge.KnownLists() {
		names = append(names, catalog.Display(list))
	}
	slices.Sort(names)
	return names
}

// DevicesMatching returns the route for the devices that a pattern matches.
func DevicesMatching(pattern string) string {
	return "/api/v1/devices?match=" + url.QueryEscape(pattern)
}
