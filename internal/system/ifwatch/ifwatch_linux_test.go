package ifwatch_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

func TestChangesAreSignalledAndListed(t *testing.T) {
	host := testnet.New(t).Host("router")
	host.Run("sh", "-c", "echo 1 >/proc/sys/net/ipv6/conf/default/accept_dad")
	var changed <-chan struct{}
	if err := host.Inside(func() (err error) {
		changed, err = ifwatch.Watch(t.Context())
		return err
	}); err != nil {
		t.Fatal(err)
	}
	addresses := func() (text string) {
		if err := host.Inside(func() error {
			list, err := ifwatch.List()
			for _, iface := range list {
				if iface.Name == "lan" {
					text = fmt.Sprint(iface.Addrs)
				}
			}
			return err
		}); err != nil {
			t.Fatal(err)
		}
		return text
	}
	for _, step := range []struct{ command, want string }{
		{"link add lan type veth peer name far", "[]"},
		{"address add 10.0.0.1 peer 10.0.0.2/32 dev lan", "[10.0.0.1/32]"},
		// Without a carrier the first address stays tentative.
		{"address add fd00::1/64 dev lan\naddress add fd00::2/64 dev lan nodad", "[10.0.0.1/32 fd00::2/64]"},
		{"link del lan", ""},
	} {
		host.Batch(step.command)
		select {
		case <-changed:
		case <-time.After(10 * time.Second):
			t.Fatalf("no signal after %q", step.command)
		}
		if got := addresses(); got != step.want {
			t.Errorf("after %q: %s, want %s", step.command, got, step.want)
		}
	}
}
