package inventory

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"reflect"
	"testing"

	"github.com/sdproxy/sdproxy/internal/access"
	"github.com/sdproxy/sdproxy/wire"
)

// Routers have files like this one. If the test fails, mend the code.
const sleepersFile = `{"iot.example.": [{
	"mac": "02:00:00:00:00:07", "wakeup": "02:00:00:00:00:08", "host": "tv.den.iot.example.",
	"device": {
		"host": "tv.den", "names": ["Den TV"], "shorter_hosts": ["tv"],
		"addresses": ["10.0.0.7"], "former_addresses": ["fd00::7"],
		"macs": ["02:00:00:00:00:07"], "other_macs": ["02:00:00:00:00:09"],
		"heard_out": true, "lacks_mac": true
	},
	"self": {"host": "tv", "heard_out": true},
	"services": ["den._airplay._tcp.iot.example."]
}]}`

func TestTheFileOfSleepersKeepsItsForm(t *testing.T) {
	want := Sleeper{
		MAC: "02:00:00:00:00:07", Wakeup: "02:00:00:00:00:08", Host: wire.MustName("tv.den.iot.example"),
		Device: access.Device{
			Host: "tv.den", Names: []string{"Den TV"}, ShorterHosts: []string{"tv"},
			Addrs: []netip.Addr{netip.MustParseAddr("10.0.0.7")}, FormerAddrs: []netip.Addr{netip.MustParseAddr("fd00::7")},
			MACs: []string{"02:00:00:00:00:07"}, OtherMACs: []string{"02:00:00:00:00:09"},
			IsHeardOut: true, LacksMAC: true,
		},
		Self:     access.Device{Host: "tv", IsHeardOut: true},
		Services: []wire.Name{wire.MustName("den._airplay._tcp.iot.example")},
	}
	for _, value := range []reflect.Value{reflect.ValueOf(want), reflect.ValueOf(want.Device)} {
		for field, content := range value.Fields() {
			if content.IsZero() && field.Name != "Matched" {
				t.Errorf("%v.%s would be lost in a restart", value.Type(), field.Name)
			}
		}
	}

	var s Sleepers
	if err := json.Unmarshal([]byte(sleepersFile), &s); err != nil {
		t.Fatal(err)
	}
	if got := s.At(wire.MustName("iot.example"), want.MAC); !reflect.DeepEqual(got, []Sleeper{want}) {
		t.Errorf("read %+v, want %+v", got, want)
	}
	var compact bytes.Buffer
	if err := json.Compact(&compact, []byte(sleepersFile)); err != nil {
		t.Fatal(err)
	}
	if written, err := json.Marshal(&s); err != nil || string(written) != compact.String() {
		t.Errorf("wrote %s, %v; want %s", written, err, &compact)
	}
}
