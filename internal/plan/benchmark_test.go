package plan

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

// largeFiles repeat a part, in which "#" is a number and "@" an address of its own.
// A ";" ends a line. Interfaces named vlan# exist, and those named absent# do not.
var largeFiles = []struct{ name, head, part, tail string }{
	{name: "distinct-shares", part: `[[share]];from = "absent#";to = "target#";`},
	{name: "one-source", part: `[[share]];from = "iot";to = "absent#";`},
	{name: "one-target", part: `[[share]];from = "absent#";to = "lan";`},
	{name: "repeated-shares", part: `[[share]];from = "iot";to = "lan";`},
	{name: "pattern-shares", part: `[[share]];from = "absent#-*";to = "target#";`},
	{name: "one-share", head: `[[share]];from = "iot";to = [`, part: `"absent#",`, tail: `]`},
	{name: "vlan-targets", part: `[[share]];from = "iot";to = "vlan#";`},
	{name: "vlan-sources", part: `[[share]];from = "vlan#";to = "lan";`},
	{name: "links", part: `[[link]];interface = "absent#";`},
	{name: "ruled-links", part: `[[link]];interface = "absent#";[[link.rule]];clients = ["guest"];services = ["printers"];[[link.rule]];`},
	{name: "interface-rules", head: `[[link]];interface = "iot";`, part: `[[link.rule]];clients = ["absent#"];services = ["printers"];`},
	{name: "address-rules", head: `[[link]];interface = "iot";`, part: `[[link.rule]];clients = ["@"];services = ["printers"];`},
	{name: "mirrors", head: `[[link]];interface = "iot";`, part: `[[link]];interface = "absent#";[[link.rule]];[[link.mirror]];from = "iot";services = ["printers"];`},
	{name: "remotes", part: `[[remote]];domain = "r#.example";[[share]];from = "r#.example";to = "lan";`},
	{name: "merges", part: `[[remote]];domain = "r.m#.example";[[merge]];domain = "m#.example";from = ["*.m#.example"];`},
	{name: "printers", part: `[[printer]];domain = "p#.example";uri = "ipp://@/";[[share]];from = "p#.example";to = "lan";`},
	{name: "services", part: `[[link]];interface = "absent#";[[service]];domain = "absent#.home.arpa";name = "Wiki";type = "_http._tcp";host = "wiki.example";port = 80;`},
}

// BenchmarkCheck does the work of "sdproxy check". The time for each part should
// be about the same at both sizes.
func BenchmarkCheck(b *testing.B) {
	for _, file := range largeFiles {
		for _, parts := range []int{300, 3000} {
			b.Run(fmt.Sprint(file.name, "/", parts), func(b *testing.B) {
				texts, ifaces := []string{file.head}, router()
				for i := range parts {
					network := fmt.Sprint("10.", 1+i/256, ".", i%256)
					texts = append(texts, strings.NewReplacer("#", fmt.Sprint(i), "@", network+".9").Replace(file.part))
					if strings.Contains(file.part, "vlan#") {
						iface := net.Interface{Index: len(ifaces) + 1, Name: fmt.Sprint("vlan", i), Flags: net.FlagUp | net.FlagRunning | net.FlagMulticast}
						ifaces = append(ifaces, ifwatch.Interface{Interface: iface, Addrs: prefixes(network + ".1/24")})
					}
				}
				data := []byte(strings.ReplaceAll(strings.Join(texts, "")+file.tail, ";", "\n"))
				for b.Loop() {
					cfg, err := config.Parse("f", data)
					if err != nil {
						b.Fatal(err)
					}
					p := Make(cfg, ifaces)
					p.Sights()
					p.ResolverNote(cfg)
					p.Advice(cfg)
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*parts), "ns/part")
			})
		}
	}
}
