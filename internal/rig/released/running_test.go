//go:build linux

package released

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/wire"
)

// The hub has a link that is up and one that is down, and likewise two remotes.
// The handshakes that it abandons with the untrusted one give the origin a warning.
const hubTables = `
[[link]]
interface = "lo"
domain = "near.example"
[[link.rule]]
clients = ["10.0.0.0/8"]
services = []
[[link.rule]]
[[link.mirror]]
from = "far.example"
services = ["_released._tcp"]
[[link]]
interface = "absent0"
[[remote]]
domain = "far.example"
server = "%[1]s:18853"
insecure = true
[[remote]]
domain = "untrusted.example"
server = "%[1]s:18853"
pin = "sha256/AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="
`

// sharingTables have a share, a service that is up and a printer that is down.
const sharingTables = `
[[share]]
from = "declared.example"
to = ["lo", "absent0"]
services = ["_declared._tcp"]
[[service]]
domain = "declared.example"
name = "Wiki"
type = "_declared._tcp"
host = "wiki"
addresses = ["192.0.2.8"]
port = 80
txt = ["path=/"]
[[printer]]
domain = "declared.example"
name = "Lobby"
uri = "ipp://%s:18631/ipp/print"
`

func TestRoutesJSONAndMetrics(t *testing.T) {
	t.Parallel()
	publishService(t, "usable", "192.0.2.7")
	publishService(t, "hidden", "169.254.0.7")
	origin := serve(t, 1, "[[link]]\ninterface = 'lo'\ndomain = 'far.example'\n")
	hub := serve(t, 2, fmt.Sprintf(hubTables, origin))
	sharer := serve(t, 3, fmt.Sprintf(sharingTables, origin))
	client := []string{"--server", origin + ":18853", "--insecure", "--json", "--once", "--wait=1s"}
	var facts []string
	look := func(t *testing.T) {
		for _, command := range [][]string{{"browse", "_released._tcp", "far.example"}, {"watch", "_released._tcp.far.example", "PTR"}} {
			for line := range strings.Lines(sdproxy(t, append(command, client...)...)) {
				facts = append(facts, jsonFields(t, command[0], line)...)
			}
		}
		facts = slices.Concat(facts, survey(t, origin), survey(t, hub), survey(t, sharer))
	}
	for line := range strings.Lines(sdproxy(t, "reconfirm", "Wiki._declared._tcp.declared.example", "SRV", "--server", sharer+":18853", "--insecure", "--json")) {
		facts = append(facts, jsonFields(t, "reconfirm", line)...)
	}
	look(t)
	deadline := time.Now().Add(time.Minute)
	forEachRelease(t, func(t *testing.T, r release) {
		if r.isBeingRecorded() {
			look(t) // the services were still probing
		}
		for !r.isBeingRecorded() && len(r.lost(t, "running.txt", facts)) > 0 && time.Now().Before(deadline) {
			look(t)
		}
		r.expectKept(t, "running.txt", facts)
	})
}

// serve starts a proxy on a loopback address of this process's own, and returns that.
func serve(t *testing.T, number int, tables string) string {
	pid := os.Getpid()
	address := fmt.Sprintf("127.%d.%d.%d", 100+number, pid>>8&255, pid&255)
	file := filepath.Join(t.TempDir(), "sdproxy.toml")
	head := fmt.Sprintf("state_dir = 'state'\nlisten = {dns = [], tls = ['%[1]s:18853'], status = '%[1]s:18053'}\n", address)
	must(t, os.WriteFile(file, []byte(head+tables), 0o600))
	cmd := exec.CommandContext(t.Context(), binary, "serve", "--config", file)
	cmd.Stderr = t.Output()
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	for deadline := time.Now().Add(time.Minute); exec.Command(binary, "health", "--address", address+":18053").Run() != nil; {
		if time.Now().After(deadline) {
			t.Fatal("the proxy did not become ready")
		}
		time.Sleep(50 * time.Millisecond)
	}
	return address
}

func publishService(t *testing.T, label, address string) {
	loopback, err := net.InterfaceByName("lo")
	must(t, err)
	sockets, err := mdns.Listen(*loopback, []netip.Prefix{netip.MustParsePrefix("127.0.0.1/8")})
	must(t, err)
	link := mdns.NewLink(mdns.Limits{})
	responder := mdns.NewResponder(link, mdns.ResponderOptions{})
	ctx, stop := context.WithCancel(context.Background())
	go func() { _ = link.Run(ctx, sockets...) }() // a failure shows as missing fields
	t.Cleanup(func() {
		responder.Close()
		stop()
	})
	name := fmt.Sprint(label, "-", os.Getpid())
	host, list, instance := wire.MustName(name+".local"), wire.MustName("_released._tcp.local"), wire.MustName(name+"._released._tcp.local")
	responder.Publish(mdns.Group{Name: host, Unique: []wire.Record{wire.NewAddress(host, 120, netip.MustParseAddr(address))}})
	responder.Publish(mdns.Group{
		Name:   instance,
		Unique: []wire.Record{wire.NewSRV(instance, 120, 0, 0, 631, host), wire.NewTXT(instance, 120, "a=b")},
		Shared: []wire.Record{wire.NewPTR(list, 120, instance), wire.NewPTR(dnssd.LocalTypes, 120, list)},
	})
}

func survey(t *testing.T, address string) (facts []string) {
	for _, route := range []string{
		"/", "/page.js", "/page.css", "/healthz", "/readyz", "/metrics", "/api/v1/services", "/api/v1/hosts",
		"/api/v1/status", "/api/v1/links", "/api/v1/remotes", "/api/v1/mirrors", "/api/v1/sessions", "/api/v1/events",
		"/api/v1/devices", "/api/v1/lists", "/api/v1/shares", "/api/v1/declared",
	} {
		response, err := new(http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + address + ":18053" + route)
		must(t, err)
		body, err := io.ReadAll(response.Body)
		must(t, err)
		must(t, response.Body.Close())
		kind, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
		facts = append(facts, fmt.Sprint("GET ", route, " ", response.StatusCode, " ", kind))
		if kind == "application/json" {
			facts = append(facts, jsonFields(t, route, string(body))...)
		} else if route == "/metrics" {
			facts = append(facts, series(string(body))...)
		}
	}
	return facts
}

// series lists our metrics with their types and labels. Those of the runtime vary with Go and the kernel.
func series(sheet string) (facts []string) {
	varying := regexp.MustCompile(`(version|link|domain)="[^"]*"| \S+$`)
	for _, line := range lines(sheet) {
		if strings.HasPrefix(line, "# TYPE sdproxy_") {
			facts = append(facts, line)
		} else if strings.HasPrefix(line, "sdproxy_") {
			facts = append(facts, varying.ReplaceAllString(line, "$1"))
		}
	}
	return facts
}

func jsonFields(t *testing.T, origin, text string) []string {
	var value any
	must(t, json.Unmarshal([]byte(text), &value))
	return shape(origin+" ", value)
}

func shape(path string, value any) (facts []string) {
	switch v := value.(type) {
	case map[string]any:
		for key, field := range v {
			facts = append(facts, shape(path+"."+key, field)...)
		}
	case []any:
		facts = []string{path + " list"} // even an empty one
		for _, item := range v {
			facts = append(facts, shape(path+"[]", item)...)
		}
	case nil:
	default:
		facts = []string{fmt.Sprintf("%s %T", path, v)}
	}
	return facts
}
