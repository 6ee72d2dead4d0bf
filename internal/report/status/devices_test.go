package status

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

func serviceOf(host, instance, serviceType string, port int, txt string) []wire.Record {
	name := strings.ReplaceAll(instance, " ", `\ `) + "." + serviceType + ".local."
	return simnet.Records(
		fmt.Sprintf("%s.local. 4500 PTR %s", serviceType, name), fmt.Sprintf("_services._dns-sd._udp.local. 4500 PTR %s.local.", serviceType),
		fmt.Sprintf("%s 120 SRV 0 0 %d %s.local.", name, port, host), fmt.Sprintf("%s 4500 TXT %q", name, txt), host+".local. 120 A 192.168.20.9",
	)
}

func (r router) devices(pattern string) []Device {
	r.services()
	s := r.handler.look(r.Context())
	s.pattern = pattern
	return s.devices(map[wire.Name]string{wire.MustName("q._ipp._tcp.iot.home.arpa"): "Hall"})
}

func TestDevicesHaveTheNamesThatTheirOwnersKnow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRouter(t, iotLink, slices.Concat(
			serviceOf("a", "Group-1", "_googlecast._tcp", 32000, "fn=Whole house"), serviceOf("a", "Mini-5f1c", "_googlecast._tcp", 8009, "FN=Kitchen"),
			serviceOf("b", "Acme 01", "_ipp._tcp", 631, "ty=Acme 400"), serviceOf("B", "Acme 01", "_uscan._tcp", 80, "ty=400 series"),
			serviceOf("cups", "One", "_ipp._tcp", 631, "ty=Acme 400"), serviceOf("cups", "Two", "_ipp._tcp", 631, "ty=Acme 500"),
			serviceOf("d", "0A1B2C@Study", "_raop._tcp", 7000, "fn="),
			serviceOf("intranet", "Payroll", "_http._tcp", 80, ""), serviceOf("intranet", "Team Wiki", "_http._tcp", 81, ""),
			serviceOf("declared", "Q", "_ipp._tcp", 631, "ty=Acme 400"),
			simnet.Records("_http._tcp.local. 4500 PTR X._http._tcp.local."),
		)...)
		var got []string
		for _, d := range r.devices("") {
			got = append(got, fmt.Sprint(d.Name, " ", len(d.Services)))
		}
		if want := []string{"Acme 400 2", "cups 2", "Hall 1", "intranet 2", "Kitchen 2", "Study 1", "X 1"}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
		if got, want := r.devices("stu?y"), []string{"0A1B2C@Study", "Study", "d"}; len(got) != 1 || !slices.Equal(got[0].Names, want) {
			t.Errorf("got %+v, want the names %q", got, want)
		}
	})
}

func TestAFilterThatMatchesNothingIsNoted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const share = "[[share]]\nfrom = 'iot'\nto = 'lan'\ninstances = ['Kitchen', 'Mini*']\ndevices = ['Kitchen', 'Attic', 'Kit']\ndeny_devices = ['192.168.20.0/24']"
		r := newRouter(t, share, serviceOf("a", "Mini-5f1c", "_googlecast._tcp", 8009, "fn=Kitchen")...)
		if d := r.devices("")[0]; d.Hidden != `the share denies "192.168.20.0/24"` {
			t.Errorf("got %+v", d)
		}
		want := []string{`"Attic" in devices matches no device`, `"Kit" in devices matches no device, but "*Kit*" would`,
			`"Kitchen" in instances matches no service, but it would match a device in devices`}
		if got := r.handler.unmatchedFilters(); !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
	})
}

func TestNobodySeesADeviceOnAnInterfaceThatIsMissing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRouter(t, "[[share]]\nfrom = 'iot'\nto = 'nosuch0'", serviceOf("a", "Wiki", "_http._tcp", 80, "")...)
		d := withoutUnserved(r.devices(""), r.handler.daemon.State().unserved())[0]
		if len(d.SeenBy)+len(d.Services[0].SeenBy) > 0 || !strings.Contains(d.Hidden, "nosuch0") {
			t.Errorf("got %+v", d)
		}
	})
}
