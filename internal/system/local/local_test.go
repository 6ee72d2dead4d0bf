package local

import (
	"encoding/json"
	"os"
	"reflect"
	"testing"

	"github.com/sdproxy/sdproxy/config"
)

func TestAConfigurationArrivesWhole(t *testing.T) {
	sent, err := config.Parse("test.toml", []byte(`
addresses = ["192.0.2.1"]
deny = ["guest", "10.0.0.0/8"]
[[link]]
interface = "iot"
domain = 'Living\.Room é.home.arpa'
[[link.rule]]
clients = ["lan"]
services = ["printers", "_http._tcp"]
[[link.rule]]
clients = ["private"]
services = []
[[share]]
from = "iot"
to = ["lan", "wg*"]
services = ["printers"]
`))
	if err != nil {
		t.Fatal(err)
	}
	data, err := json.Marshal(Info{Config: Config{sent}})
	if err != nil {
		t.Fatal(err)
	}
	var got Info
	if err := json.Unmarshal(data, &got); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(got.Config.Config, sent) {
		t.Errorf("got  %+v\nwant %+v", got.Config.Config, sent)
	}
}

func TestWhoIsTrusted(t *testing.T) {
	self := uint32(os.Geteuid())
	private := &Server{IsPublic: func() bool { return false }}
	public := &Server{IsPublic: func() bool { return true }}
	for _, test := range []struct {
		name               string
		uid                uint32
		believed, admitted bool
	}{
		{"root", 0, true, true},
		{"oneself", self, true, true},
		{"a system account", 123, true, false},
		{"a container's account", 65532, true, false},
		{"a person", 4321, false, false},
		{"a person of systemd-homed", 60100, false, false},
		{"a person's container", 165536, false, false},
	} {
		if got := isBelieved(test.uid); got != test.believed {
			t.Errorf("%s: believed = %v", test.name, got)
		}
		if got := private.admits(test.uid); got != test.admitted {
			t.Errorf("%s: admitted without a status page = %v", test.name, got)
		}
		if !public.admits(test.uid) {
			t.Errorf("%s is not admitted with a status page", test.name)
		}
	}
}
