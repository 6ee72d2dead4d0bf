package private

import (
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

func newHost(t *testing.T) *testnet.Host {
	t.Helper()
	if _, err := os.Stat(tunDevice); err != nil {
		t.Skipf("needs %s", tunDevice)
	}
	return testnet.New(t).Host("laptop")
}

func makeOn(t *testing.T, host *testnet.Host, name string) (made *Interface) {
	t.Helper()
	err := host.Inside(func() (err error) {
		made, err = Make(name)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(made.Close)
	return made
}

func TestItHasOneAddressAndNoRoute(t *testing.T) {
	host := newHost(t)
	made := makeOn(t, host, "sdp-home")
	addresses := host.Run("ip", "-oneline", "address", "show", "up", "dev", "sdp-home")
	if strings.Count(addresses, "\n") != 1 || !strings.Contains(addresses, "/32 scope link") {
		t.Errorf("its addresses are:\n%s", addresses)
	}
	if routes := host.Run("ip", "route"); routes != "" {
		t.Errorf("it brought routes:\n%s", routes)
	}
	made.Close()
	if links := host.Run("ip", "link"); strings.Contains(links, "sdp-home") {
		t.Errorf("it is left:\n%s", links)
	}
}

func TestANameInUseIsRefused(t *testing.T) {
	host := newHost(t)
	makeOn(t, host, "sdp-home")
	host.Run("ip", "tuntap", "add", "sdp-theirs", "mode", "tap")
	for _, name := range []string{"sdp-home", "sdp-theirs"} {
		err := host.Inside(func() error {
			_, err := Make(name)
			return err
		})
		if err == nil || !strings.Contains(err.Error(), "--as") {
			t.Errorf("%s: got %v, want the remedy", name, err)
		}
	}
}

func TestRestore(t *testing.T) {
	host := newHost(t)
	made := makeOn(t, host, "sdp-home")
	for _, damage := range []string{"link set sdp-home down", "address flush dev sdp-home", "link del sdp-home", "link set sdp-home down name other"} {
		host.Batch(damage)
		err := host.Inside(func() error {
			ifaces, err := ifwatch.List()
			if err != nil {
				return err
			}
			return made.Restore(ifaces)
		})
		if now := host.Run("ip", "-oneline", "address", "show", "up"); err != nil || strings.Count(now, "inet 169.254.255.") != 1 {
			t.Errorf("after %q: %v\n%s", damage, err, now)
		}
	}
}

func TestAnAddressInUseIsPassedOver(t *testing.T) {
	other := ifwatch.Interface{Addrs: []netip.Prefix{netip.MustParsePrefix("169.254.255.254/32")}}
	got, err := freeAddress(253, []ifwatch.Interface{other})
	if got != netip.MustParseAddr("169.254.255.1") {
		t.Errorf("got %v, %v", got, err)
	}
}
