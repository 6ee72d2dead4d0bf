package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/internal/system/local"
)

// A proxy is a daemon on the loopback interface, with a mirror there.
type proxy struct {
	*testing.T
	*Daemon
	config *config.Config
}

func startProxy(t *testing.T) proxy {
	t.Setenv("RUNTIME_DIRECTORY", t.TempDir())
	ifaces, err := ifwatch.List()
	i := slices.IndexFunc(ifaces, func(i ifwatch.Interface) bool { return i.Flags&net.FlagLoopback != 0 && i.IsUp() })
	if i < 0 {
		t.Skipf("needs a loopback interface: %v", err)
	}
	cfg, err := config.Parse("test", fmt.Appendf(nil, `
		state_dir = %q
		listen = {dns = ["127.0.0.1:0"], tls = [], status = "127.0.0.1:0"}
		service = [{domain = "far.example", name = "Wiki", type = "_parts._tcp", host = "wiki", addresses = ["127.0.0.8"], port = 80}]
		link = [{interface = %q, domain = "parts.example", mirror = [{from = "far.example", services = ["_parts._tcp"]}]}]`,
		t.TempDir(), ifaces[i].Name))
	if err != nil {
		t.Fatal(err)
	}
	d, err := Start(cfg, zerolog.Nop(), Private)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { d.Stop(context.Background()) })
	return proxy{t, d, cfg}
}

func (p proxy) get(route string) string {
	p.Helper()
	body, err := local.Get(p.Context(), local.TCP(p.Addrs().Status.String()), route)
	if err != nil {
		p.Fatalf("%s: %v", route, err)
	}
	return string(body)
}

func (p proxy) await(what string, isSo func() bool) {
	p.Helper()
	for deadline := time.Now().Add(15 * time.Second); !isSo(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			p.Fatalf("still not so: %s; events: %s", what, p.get("/api/v1/events"))
		}
	}
}

func (p proxy) reloadWith(cfg *config.Config) error {
	return p.Reload(func() (*config.Config, error) { return cfg, nil })
}

// A hookedPart calls a function when it is prepared.
type hookedPart func() error

func (p hookedPart) prepare(r *revision) error {
	if r.scope != newConfig {
		return nil
	}
	return p()
}

func (hookedPart) apply(*revision)               {}
func (hookedPart) report(*status.State)          {}
func (hookedPart) stop(context.Context, parting) {}

func (p proxy) add(last hookedPart) { p.jobs <- func() { p.parts = append(p.parts, last) } }

func TestAFailedSocketIsReportedAndOpenedAgain(t *testing.T) {
	p := startProxy(t)
	p.jobs <- func() {
		l := p.parts[1].(*links).byName[p.config.Links[0].Interface]
		l.opened = time.Now() // so the problem lasts for retryTime
		_ = l.sockets[0].Close()
	}
	p.await("the link has a problem", func() bool { return strings.Contains(p.State().Links[0].Problem, net.ErrClosed.Error()) })
	p.await("the link is up", func() bool { return p.State().Links[0].Problem == "" })
	if events := p.get("/api/v1/events"); !strings.Contains(events, "is down: a socket failed") || strings.Count(events, "link "+p.config.Links[0].Interface+" is up") != 2 {
		t.Error(events)
	}
	sent := p.State().Links[0].Stats().ResponsesSent
	p.await("the mirror speaks again", func() bool { return p.State().Links[0].Stats().ResponsesSent > sent })
}

func TestStatusAnswersDuringAReload(t *testing.T) {
	p := startProxy(t)
	p.await("there is a copy", func() bool { return strings.Contains(p.get("/api/v1/mirrors"), "Wiki") })
	begun, reloaded := make(chan struct{}), make(chan error, 1)
	blocked, release := context.WithCancel(t.Context())
	defer release()
	p.add(func() error {
		close(begun)
		<-blocked.Done()
		return nil
	})
	go func() { reloaded <- p.reloadWith(p.config) }()
	select {
	case <-begun:
	case err := <-reloaded:
		t.Fatalf("the reload did not reach the last part: %v", err)
	}
	for _, route := range []string{"status", "links", "remotes", "declared", "mirrors", "sessions", "services"} {
		p.get("/api/v1/" + route)
	}
	p.get("/readyz")
	p.get("/metrics")
	release()
	if err := <-reloaded; err != nil {
		t.Error(err)
	}
}

func TestALaterPartsFailureUndoesAReload(t *testing.T) {
	p := startProxy(t)
	refusal := errors.New("refused")
	p.add(func() error { return refusal })
	other := *p.config
	other.Listen.Status, other.Links = "", nil
	if err := p.reloadWith(&other); !errors.Is(err, refusal) {
		t.Fatal(err)
	}
	if links := p.get("/api/v1/links"); !strings.Contains(links, "parts.example") || p.State().FailedReloads != 1 {
		t.Errorf("%d failed reloads, links %s", p.State().FailedReloads, links)
	}
}

func TestAStoppedDaemonIsNotReadyAndRefusesAReload(t *testing.T) {
	p := startProxy(t)
	p.Stop(t.Context())
	if err := p.reloadWith(p.config); !errors.Is(err, errStopping) || p.State().Ready {
		t.Errorf("ready %v, reload: %v", p.State().Ready, err)
	}
}

func hasMemory() bool {
	files, _ := filepath.Glob(filepath.Join(memoryDir(), "*.json"))
	// A file may stay for what other tests on loopback have asked for.
	return slices.ContainsFunc(files, func(path string) bool {
		data, _ := os.ReadFile(path)
		return strings.Contains(string(data), `"records":[`)
	})
}

func TestAStopLeavesNoCopiesBehind(t *testing.T) {
	p := startProxy(t)
	p.await("a copy is remembered", hasMemory)
	p.Stop(t.Context())
	if hasMemory() {
		t.Error("a copy had no goodbye")
	}
}

func TestCopiesThatAreHandedOverToNoMirrorAreRetracted(t *testing.T) {
	p := startProxy(t)
	p.await("a copy is remembered", hasMemory)
	p.HandOver(t.Context())
	if !hasMemory() {
		t.Fatal("nothing was handed over")
	}
	unmirrored := *p.config
	unmirrored.Links = nil
	next, err := Start(&unmirrored, zerolog.Nop(), Private)
	if err != nil {
		t.Fatal(err)
	}
	next.Stop(t.Context())
	if hasMemory() {
		t.Error("a copy had no goodbye")
	}
}
