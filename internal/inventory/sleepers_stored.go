package inventory

import (
	"encoding/json"
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/wire"
)

// A storedSleeper is a [Sleeper] in a file. One release must read what the last wrote.
type storedSleeper struct {
	MAC      string       `json:"mac"`
	Wakeup   string       `json:"wakeup,omitempty"`
	Host     wire.Name    `json:"host"`
	Device   storedDevice `json:"device"`
	Self     storedDevice `json:"self"`
	Services []wire.Name  `json:"services,omitempty"`
}

type storedDevice struct {
	Host         string       `json:"host"`
	Names        []string     `json:"names,omitempty"`
	ShorterHosts []string     `json:"shorter_hosts,omitempty"`
	Addrs        []netip.Addr `json:"addresses,omitempty"`
	FormerAddrs  []netip.Addr `json:"former_addresses,omitempty"`
	MACs         []string     `json:"macs,omitempty"`
	OtherMACs    []string     `json:"other_macs,omitempty"`
	IsHeardOut   bool         `json:"heard_out,omitempty"`
	LacksMAC     bool         `json:"lacks_mac,omitempty"`
}

func storedDeviceOf(d access.Device) storedDevice {
	return storedDevice{
		Host: d.Host, Names: d.Names, ShorterHosts: d.ShorterHosts, Addrs: d.Addrs, FormerAddrs: d.FormerAddrs,
		MACs: d.MACs, OtherMACs: d.OtherMACs, IsHeardOut: d.IsHeardOut, LacksMAC: d.LacksMAC,
	}
}

func (d storedDevice) device() access.Device {
	return access.Device{
		Host: d.Host, Names: d.Names, ShorterHosts: d.ShorterHosts, Addrs: d.Addrs, FormerAddrs: d.FormerAddrs,
		MACs: d.MACs, OtherMACs: d.OtherMACs, IsHeardOut: d.IsHeardOut, LacksMAC: d.LacksMAC,
	}
}

// MarshalJSON implements [json.Marshaler].
func (s *Sleepers) MarshalJSON() ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	stored := map[wire.Name][]storedSleeper{}
	for zone, sleepers := range s.byZone {
		for _, one := range sleepers {
			stored[zone] = append(stored[zone], storedSleeper{
				MAC: one.MAC, Wakeup: one.Wakeup, Host: one.Host, Services: one.Services,
				Device: storedDeviceOf(one.Device), Self: storedDeviceOf(one.Self),
			})
		}
	}
	return json.Marshal(stored)
}

// UnmarshalJSON implements [json.Unmarshaler].
func (s *Sleepers) UnmarshalJSON(data []byte) error {
	var stored map[wire.Name][]storedSleeper
	if err := json.Unmarshal(data, &stored); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byZone = map[wire.Name][]Sleeper{}
	for zone, sleepers := range stored {
		for _, one := range sleepers {
			s.byZone[zone] = append(s.byZone[zone], Sleeper{
				MAC: one.MAC, Wakeup: one.Wakeup, Host: one.Host, Services: one.Services,
				Device: one.Device.device(), Self: one.Self.device(),
			})
		}
	}
	return nil
}
