//go:build linux

package packaging

import (
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

// An engine is podman on one of the home's machines, with storage of its own.
type engine struct {
	*home
	host    *testnet.Host
	prelude string
}

// asDocker lets podman run the documented commands.
const asDocker = `docker() {
	case $1 in
	compose) shift; docker-compose --host unix:///run/engine.sock "$@" ;;
	build) shift; podman build --format docker $build_flags "$@" ;;
	*) podman "$@" ;;
	esac
}
`

func newEngine(t *testing.T) *engine {
	t.Helper()
	testnet.Need(t, "docker-compose")
	h := newHome(t)
	h.router.Dnsmasq(homeDnsmasq)
	return startEngine(h, h.router, "")
}

// startEngine takes further defaults for containers.
func startEngine(h *home, host *testnet.Host, defaults string) *engine {
	t := h.t
	t.Helper()
	testnet.Need(t, "podman", "crun")
	host.Run("sh", "-ec", "for dir in /var/lib /var/tmp /dev/shm; do mount -t tmpfs tmpfs $dir; done")
	mountCgroups(host)
	settings := host.File("containers.conf", `
		[containers]
		`+defaults+`
		cgroups = "disabled"
		default_ulimits = []
		log_driver = "k8s-file"
		[engine]
		cgroup_manager = "cgroupfs"
		events_logger = "none"
		runtime = "crun"
		[network]
		network_config_dir = "/run/networks"`)
	storage := host.File("storage.conf", "[storage]\ndriver = \"vfs\"\ngraphroot = \"/var/lib/storage\"\nrunroot = \"/run/storage\"\n")
	checkout, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	e := &engine{h, host, fmt.Sprintf("export CONTAINERS_CONF=%q CONTAINERS_STORAGE_CONF=%q\ncd %q\n%s", settings, storage, checkout, asDocker)}
	t.Cleanup(func() { e.run("podman rm --all --force --time 0") })
	return e
}

func (e *engine) run(script string) string {
	e.t.Helper()
	return e.host.Run("sh", "-ec", e.prelude+script)
}

// expectHealthy runs the image's own health check in the one container, and then removes that.
func (e *engine) expectHealthy() {
	e.t.Helper()
	e.run("podman healthcheck run $(podman ps --quiet)")
	expectContains(e.t, e.run("podman inspect --format '{{.Config.User}} restarts={{.RestartCount}}' $(podman ps --quiet)"), "65532:65532 restarts=0")
	e.expectDnsmasq()
	e.run("podman rm --all --force --time 0")
}

// expectHandoverFiles waits until the proxy has written to the documented volume.
func (e *engine) expectHandoverFiles() {
	e.t.Helper()
	testnet.Eventually(e.t, "sdproxy-run holds a file", func() bool {
		return e.run("find $(podman volume inspect --format '{{.Mountpoint}}' sdproxy-run) -type f") != ""
	})
}

func TestContainerImage(t *testing.T) {
	t.Parallel()
	e := newEngine(t)
	archive := build(t, "oci", runtime.GOARCH, "1.0.0")
	_, load, _ := strings.Cut(installBlock(t, "container-load"), "\n") // the first line has just been done
	e.run(strings.NewReplacer("dist", filepath.Dir(archive), "amd64", runtime.GOARCH).Replace(load))

	expectContains(t, e.run("! podman run --rm --network host sdproxy"), "--share FROM:TO", "SDPROXY_SHARE")
	expectContains(t, e.run("! podman run --rm --network host sdproxy health"), "is the proxy running")

	w := newWitness(t, e.laptop, "lan")
	e.run(installBlock(t, "container-run"))
	e.expectMirrored()
	w.expectGoodbye("a stop", func() { e.run("podman stop sdproxy; podman rm sdproxy") })

	runHandingOver := strings.Replace(installBlock(t, "container-run"), "docker run", "docker run --stop-signal SIGUSR2", 1)
	e.run(runHandingOver)
	w.expectHandover("a restart", func() { e.run("podman restart sdproxy") })
	w.expectHandover("a new container", func() {
		e.run("podman stop sdproxy; podman rm sdproxy")
		e.expectHandoverFiles()
		e.run(runHandingOver)
	})
	e.expectHealthy()

	e.router.Start("sh", "-ec", e.prelude+"exec podman --log-level info system service --time 0 unix:///run/engine.sock").Expect("API service listening")
	e.run(installBlock(t, "container-compose"))
	e.expectServed("iot.home.arpa", "8766")
	e.expectHealthy()

	for _, arguments := range []string{
		"-e SDPROXY_LINK=iot -e SDPROXY_LISTEN_DNS=:5300 -e SDPROXY_LISTEN_TLS=:8853 -e SDPROXY_LISTEN_STATUS=:8054 sdproxy",
		"sdproxy serve --link iot --listen-dns :5300 --listen-tls :8853 --listen-status off",
	} {
		e.run("podman run -d --network host " + arguments)
		e.expectServed("iot.home.arpa", "5300")
		e.expectAnswer("Office", "+tls", "-p8853", "_ipp._tcp.iot.home.arpa", "PTR")
		e.expectHealthy()
	}

	// The volumes are those that the image's own user has written to.
	e.declareSets()
	file := e.router.File("sdproxy.toml", "[listen]\ndns = [':8766']\n[firewall]\ntable = 'inet home'\n[[share]]\nfrom = 'iot'\nto = 'lan'\nopen = 'ports'\n")
	e.run(strings.Replace(installBlock(t, "container-open"), "$PWD/sdproxy.toml", file, 1))
	e.expectOpened()
	e.run("podman healthcheck run sdproxy; podman rm --force --time 0 sdproxy")

	plugTV(t, e.network, "iot")
	e.run(installBlock(t, "container-ssdp"))
	expectTVAnswersFrom(t, e.laptop, tvAddress)
	e.run("podman rm --force --time 0 sdproxy")

	e.run("podman cp $(podman create sdproxy):/usr/bin/sdproxy " + e.router.Dir)
	invitation := parents(t, e.network, e.router, filepath.Join(e.router.Dir, "sdproxy"))
	e.run(exampleInvitation.ReplaceAllLiteralString(installBlock(t, "container-join"), invitation))
	expectJoined(t, e.router)
}

func TestDockerfile(t *testing.T) {
	t.Parallel()
	e := newEngine(t)
	testnet.Need(t, "setcap")
	// The builder is an empty image that borrows this machine's tools and caches.
	goEnv := strings.Fields(run(t, nil, "go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"))
	e.run(fmt.Sprintf(`
		mkdir -p /run/builder/tmp
		for dir in bin sbin lib lib64; do ln -s usr/$dir /run/builder/$dir; done
		tar -C /run/builder -cf /run/builder.tar .
		podman import --change 'ENV PATH=%[1]s/bin:/usr/bin:/usr/sbin' --change 'ENV GOMODCACHE=%[2]s' \
			--change 'ENV GOCACHE=%[3]s' --change 'ENV GOPROXY=off' /run/builder.tar localhost/builder
		build_flags='--pull=never --isolation chroot --layers=false --build-arg BUILDER=localhost/builder
			-v /usr:/usr:ro -v %[1]s:%[1]s:ro -v %[2]s:%[2]s:ro -v %[3]s:%[3]s'
		%[4]s`, goEnv[0], goEnv[1], goEnv[2], installBlock(t, "container-build")))
	e.run(installBlock(t, "container-run"))
	e.expectServed("iot.home.arpa", "8766")
	e.expectHandoverFiles()
	e.expectHealthy()
}
