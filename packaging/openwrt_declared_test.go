//go:build linux

package packaging

import (
	"regexp"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const uciWiki = `config service
	option domain 'far.home.arpa'
	option name 'Wiki "A" $(id) \'
	option type '_http._tcp'
	option host 'wiki'
	list addresses '192.168.77.8'
	option port '80'
	list txt 'path=/a b'
	list txt 'all=*'
`

func TestOpenWrtLetsJobsReachADeclaredPrinter(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	far := o.network.Host("far")
	o.router.Cable("uplink", "10.20.0.1/24", far, "10.20.0.9/24")
	far.Via("10.20.0.1").Batch("address add 10.20.0.10/24 dev uplink")
	listenOn(t, far, ":631")
	if out := o.sh(docBlock(t, "reference/openwrt.md", "printer")); out != "" {
		t.Errorf("the recipe says:\n%s", out)
	}
	o.supervise()
	o.expectOpen("lan tcp/853 udp/5353", "lan>* tcp/631")
	o.enforceFirewall()
	testnet.Eventually(t, "a job reaches the printer", func() bool { return connects(o.laptop, "10.20.0.9:631") })
	if connects(o.laptop, "10.20.0.10:631") {
		t.Error("the printer's neighbour is let through")
	}

	o.write("etc/config/sdproxy", `config share
		option from 'iot'
		option to 'lan'
		option allow_printing '1'
config printer
		option network 'iot'
		option uri 'ipps://[fd00::9]:443/ipp/print'
config printer
		option network 'iot'
		option uri 'ipp://cups.example.net/'
config printer
		option domain 'unshared.home.arpa'
		option uri 'ipp://10.20.0.9:8631/ipp/print'
`)
	expectContains(t, o.sh("/etc/init.d/sdproxy reload"), "not opening the firewall for the printer 'ipp://cups.example.net/'")
	o.expectOpen("lan tcp/853 udp/5353", "lan>* tcp/443", "lan>things tcp/515 tcp/631 tcp/9100", "things tcp/853 udp/5353")
	expectContains(t, o.file("tmp/procd"), "dest_ip fd00::9\n")
	expectContains(t, o.file(tomlFile), "[[printer]]\ndomain = \"iot.home.arpa\"")
}

func TestOpenWrtDeclaredServices(t *testing.T) {
	t.Parallel()
	o := newOpenWrt(t)
	apply := func(config string) string {
		o.write("etc/config/sdproxy", config)
		return o.sh("/etc/init.d/sdproxy reload")
	}
	apply(uciWiki)
	o.supervise()
	o.startDnsmasq()
	const instance = `Wiki\032\"A\"\032\$\(id\)\032\\._http._tcp.far.home.arpa.`
	expectContains(t, o.laptop.Run("dig", "+short", "_http._tcp.far.home.arpa", "PTR", instance, "TXT"), instance, `"path=/a b" "all=*"`)

	// A share of something else closes the domain, as it does a link.
	const share = "config share\noption from 'iot'\noption to 'guest'\n"
	apply(uciWiki + share)
	o.supervise()
	expectContains(t, o.router.Run("dig", "-p8766", "@127.0.0.1", "wiki.far.home.arpa"), "ANSWER: 0,")
	apply("config sdproxy 'main'\nlist clients 'lan'\n" + uciWiki + share)
	expectContains(t, o.file(tomlFile), "[[service.rule]]\nclients = [\"br-lan\", ]")
	apply(uciWiki + share + "config rule\noption link 'far.home.arpa'\nlist clients 'guest'\n")
	expectContains(t, o.file(tomlFile), "[[service.rule]]\nclients = [\"br-guest\", ]")

	examples := regexp.MustCompile(`(?s)#config (printer|service).*?\n\n`).FindAllString(read(t, "openwrt/files/sdproxy.config"), -1)
	apply(regexp.MustCompile(`(?m)^#`).ReplaceAllString(strings.Join(examples, ""), ""))
	applied := o.file(tomlFile)
	expectContains(t, applied, `name = "Lobby"`, "check = true")

	const printer = "config printer\noption uri 'ipp://10.20.0.9/ipp/print'\n"
	for config, want := range map[string]string{
		printer:                          "a printer has the domain ''",
		printer + "option network 'iot'": "neither a link nor shared",
		printer + "option domain 'a.example'\noption pinn 'x'": "unknown option 'pinn'",
		uciWiki + "option network 'lan'":                       "both a domain and a network",
		strings.Replace(uciWiki, "'80'", "'80 # x'", 1):        "has the port '80 # x'",
		strings.Replace(uciWiki, "_http._tcp", "web", 1):       "web",
	} {
		expectContains(t, apply(uciWiki+config+"\n"), "is not applied", want)
		if o.file(tomlFile) != applied {
			t.Errorf("%q changed something", config)
		}
	}
}
