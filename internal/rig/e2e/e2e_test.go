//go:build linux

package e2e

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

var (
	buildDir string
	build    = sync.OnceValues(func() (string, error) { return testnet.Build(buildDir) })
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "6") // they mostly wait
	flag.Parse()
	if testing.Short() {
		fmt.Println("skipped: too long for -short")
		return
	}
	var err error
	buildDir, err = os.MkdirTemp("", "sdproxy-e2e")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

func binary(t testnet.T) string {
	t.Helper()
	path, err := build()
	if err != nil {
		t.Fatalf("%v", err)
	}
	return path
}

const (
	gateway = "192.168.1.1"
	iotLink = "[[link]]\ninterface = \"iot\"\n"
	list    = "_ipp._tcp.iot.home.arpa"
)

// A home is a router between a printer's link and a laptop's.
type home struct {
	*testing.T
	*testnet.Network
	router, printer, laptop *testnet.Host
}

func newHome(t *testing.T) *home {
	t.Helper()
	t.Parallel()
	n := testnet.New(t)
	h := &home{T: t, Network: n}
	h.router = n.Host("router").Plug("iot", "192.168.20.1/24", "fd00:20::1/64").Plug("lan", gateway+"/24", "fd00:1::1/64").Routes()
	h.printer = n.Host("printer").Plug("iot", "192.168.20.9/24").Via("192.168.20.1")
	h.laptop = n.Host("laptop").Plug("lan", "192.168.1.50/24", "fd00:1::50/64").Via(gateway)
	h.laptop.File("resolv.conf", "nameserver "+gateway+"\nsearch lan\n")
	return h
}

// device runs a simulated printer on the printer's real socket.
func (h *home) device(records ...wire.Record) *simnet.Device {
	if records == nil {
		records = simnet.Printer("Office", "printer", "192.168.20.9")
	}
	return simnet.NewDevice(h.printer.Multicast("iot"), simnet.Quirks{}, records...)
}

type proxy struct {
	*testnet.Process
	host      *testnet.Host
	file, pin string
}

func writeConfig(host *testnet.Host, config string) string {
	return host.File("sdproxy.toml", "state_dir = \"state\"\n"+config)
}

func startProxy(host *testnet.Host, config string) *proxy {
	host.T.Helper()
	file := writeConfig(host, config)
	return awaitProxy(&proxy{host: host, file: file, Process: host.Start(binary(host.T), "serve", "--config", file)})
}

func awaitProxy(p *proxy) *proxy {
	p.host.T.Helper()
	p.Expect(`"message":"ready"`)
	if pin := regexp.MustCompile(`"pin":"([^"]+)"`).FindStringSubmatch(p.Output()); pin != nil {
		p.pin = pin[1]
	}
	return p
}

func (p *proxy) reload(config string) {
	p.host.T.Helper()
	writeConfig(p.host, config)
	p.Signal(syscall.SIGHUP)
	p.Expect("configuration reloaded")
}

// sdproxy runs a command with the proxy's configuration.
func (p *proxy) sdproxy(args ...string) string {
	p.host.T.Helper()
	return p.host.Run(binary(p.host.T), append(args, "--config", p.file)...)
}

func (p *proxy) request(method, path, hostHeader string) (status int, header http.Header, body string) {
	p.host.T.Helper()
	client := http.Client{Transport: &http.Transport{DialContext: p.host.Dial, DisableKeepAlives: true}}
	request, _ := http.NewRequestWithContext(context.Background(), method, "http://127.0.0.1:8053"+path, nil)
	request.Host = hostHeader
	response, err := client.Do(request)
	if err != nil {
		p.host.T.Fatalf("%v", err)
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	return response.StatusCode, response.Header, string(data)
}

func (p *proxy) get(path string) string {
	p.host.T.Helper()
	_, _, body := p.request(http.MethodGet, path, "")
	return body
}

func (p *proxy) metric(series string) int {
	p.host.T.Helper()
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (\d+)$`).FindStringSubmatch(p.get("/metrics"))
	if match == nil {
		p.host.T.Fatalf("there is no metric %s", series)
	}
	value, _ := strconv.Atoi(match[1])
	return value
}

// browse starts a live list of printers that trusts p.
func (p *proxy) browse(from *testnet.Host, domain string, args ...string) *testnet.Process {
	from.T.Helper()
	return from.Start(binary(from.T), append([]string{"browse", "_ipp._tcp", domain, "--pin", p.pin}, args...)...)
}

// dig returns the short answer, sorted, on one line.
func dig(from *testnet.Host, args ...string) string {
	from.T.Helper()
	testnet.Need(from.T, "dig")
	out, _ := from.Try("dig", append([]string{"+short", "+tries=2"}, args...)...)
	return strings.Join(slices.Sorted(slices.Values(strings.Split(strings.TrimSpace(out), "\n"))), " ")
}

func expectDig(t *testing.T, from *testnet.Host, want string, args ...string) {
	t.Helper()
	if got := dig(from, args...); got != want {
		t.Errorf("dig %q = %q, want %q", args, got, want)
	}
}

func expectContains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

// documented returns the code block that follows a marker in a page of docs/.
func documented(t *testing.T, page, marker string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("..", "..", "..", "docs", page))
	match := regexp.MustCompile(fmt.Sprintf("(?s)<!-- %s -->\n```\\w*\n(.*?)```", marker)).FindSubmatch(text)
	if match == nil {
		t.Fatalf("%s has no block marked %s: %v", page, marker, err)
	}
	return string(match[1])
}
