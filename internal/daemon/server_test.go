package daemon

import (
	"net"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/bridge"
	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/pushserver"
	"github.com/sdproxy/sdproxy/wire"
)

func TestADeniedNetworksNewSubnetReachesTheServer(t *testing.T) {
	cfg, err := config.Parse("", []byte(`
		deny = ["guest"]
		listen = {dns = ["127.0.0.1:0"], tls = [], status = ""}
		link = [{interface = "iot"}]`))
	if err != nil {
		t.Fatal(err)
	}
	cfg.StateDir = t.TempDir()
	guestAt := func(address string) []ifwatch.Interface {
		lo, guest := interfaceAt(1, "127.0.0.1/8"), interfaceAt(2, address)
		lo.Name, lo.Flags, guest.Name = "lo", lo.Flags|net.FlagLoopback, "guest"
		return []ifwatch.Interface{lo, guest}
	}
	zone, _ := simnet.NewNetwork(t).Zone("iot.example")
	b := bridge.New(bridge.Config{Self: bridge.Server{Name: wire.MustName("proxy.example")}, Zones: []bridge.Zone{zone}})
	defer b.Close()
	p := &server{journal: journal{zerolog.Nop(), zerolog.Nop(), func(string) {}}, push: pushserver.New(b, pushserver.Options{}), bridge: b}
	d := &Daemon{parts: []part{p}, nextLook: time.NewTimer(routineTime)}
	before := guestAt("192.168.30.1/24")
	if err := d.revise(setup{config: cfg, ifaces: before, plan: plan.Make(cfg, before)}, newConfig); err != nil {
		t.Fatal(err)
	}
	defer p.stop(t.Context(), sayGoodbye)
	defer p.dismissClients(t.Context())

	// The client is at 127.0.0.1.
	for _, step := range []struct {
		guest string
		rcode int
	}{{"192.168.30.1/24", dns.RcodeSuccess}, {"127.0.0.2/24", dns.RcodeRefused}, {"192.168.31.1/24", dns.RcodeSuccess}} {
		if err := d.revise(d.current.on(guestAt(step.guest), d.current.offers), samePlan); err != nil {
			t.Fatal(err)
		}
		client := dns.Client{Timeout: time.Minute}
		response, _, err := client.Exchange(new(dns.Msg).SetQuestion("iot.example.", dns.TypeSOA), p.listeners.addrs.Load().DNS.String())
		if err != nil || response.Rcode != step.rcode {
			t.Errorf("with guest at %s: %v, %v; want %s", step.guest, response, err, dns.RcodeToString[step.rcode])
		}
	}
}
