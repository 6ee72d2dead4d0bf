//go:build linux

package packaging

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

func TestMain(m *testing.M) {
	flag.Parse()
	if testing.Short() {
		fmt.Println("skipped: too long for -short")
		return
	}
	m.Run()
}

func run(t *testing.T, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return string(out)
}

// build returns the first package of a format.
func build(t *testing.T, format, arch, version string) string {
	t.Helper()
	dist := t.TempDir()
	run(t, []string{"DIST=" + dist, "VERSION=" + version}, "./build", format, arch)
	run(t, nil, "sh", "-c", `cd "$0" && sha256sum --check SHA256SUMS`, dist)
	packages, _ := filepath.Glob(filepath.Join(dist, "sdproxy_*"))
	return packages[0]
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func expectContains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}
}

// newRouter returns a host with a printer on the link iot, and a client.
func newRouter(t *testing.T, iot string) (router, laptop *testnet.Host) {
	t.Helper()
	testnet.Need(t, "dig", "setpriv")
	n := testnet.New(t)
	router = n.Host("router").Plug(iot, "192.168.20.1/24").Plug("br-lan", "192.168.1.1/24")
	printer := n.Host("printer").Plug(iot, "192.168.20.9/24")
	simnet.NewDevice(printer.Multicast(iot), simnet.Quirks{}, simnet.Printer("Office", "printer", "192.168.20.9")...)
	laptop = n.Host("laptop").Plug("br-lan", "192.168.1.50/24").Via("192.168.1.1")
	laptop.File("resolv.conf", "nameserver 192.168.1.1\n")
	return router, laptop
}

func expectPrinter(t *testing.T, laptop *testnet.Host, domain string) {
	t.Helper()
	testnet.Eventually(t, "the printer is found", func() bool {
		out, _ := laptop.Try("dig", "+short", "_ipp._tcp."+domain, "PTR")
		return strings.HasPrefix(out, "Office._ipp._tcp.")
	})
}

func TestScriptsPassShellcheck(t *testing.T) {
	testnet.Need(t, "shellcheck")
	run(t, nil, "sh", "-c", `cd .. && shellcheck -x .ci/run packaging/build packaging/notices packaging/debian/sdproxy-grant packaging/*/p*inst packaging/*/p*rm packaging/openwrt/files/*.init packaging/openwrt/files/*.sh`)
}

func TestBuildsAreReproducible(t *testing.T) {
	testnet.Need(t, "lintian") // the sign of a machine for packaging; any other is spared fetching nfpm
	var sums []string
	for range 2 {
		sums = append(sums, read(t, filepath.Dir(build(t, "all", runtime.GOARCH, "1.0.0")), "SHA256SUMS"))
	}
	expectContains(t, sums[0], ".ipk", ".deb", ".oci.tar", ".tar.gz")
	if sums[0] != sums[1] {
		t.Errorf("first:\n%s\nthen:\n%s", sums[0], sums[1])
	}
}

func TestOtherArchitecturesRun(t *testing.T) {
	for arch, emulator := range map[string]string{"mipsle": "qemu-mipsel-static", "mips": "qemu-mips-static", "armv7": "qemu-arm-static"} {
		t.Run(arch, func(t *testing.T) {
			testnet.Need(t, emulator)
			router, laptop := newRouter(t, "iot")
			ipk := build(t, "ipk", arch, "1.2.3")
			if size := len(read(t, ipk)); arch == "mipsle" && size > 5_000_000 {
				t.Errorf("the package has %d bytes", size)
			}
			binary := filepath.Join(unpackIPK(t, ipk), "usr/sbin/sdproxy")
			expectContains(t, router.Run(emulator, binary, "version"), "sdproxy 1.2.3 ")
			server := []string{emulator, binary}
			if arch == "mips" {
				// QEMU garbles netlink for a big-endian guest, which then cannot list
				// interfaces. That leaves the client to run.
				server = []string{filepath.Join(unpackIPK(t, build(t, "ipk", runtime.GOARCH, "1.0.0")), "usr/sbin/sdproxy")}
			}
			proxy := router.Start("env", slices.Concat([]string{"STATE_DIRECTORY=" + router.Dir}, server, []string{"serve", "--link", "iot"})...)
			proxy.Expect(`"ready"`)
			expectPrinter(t, laptop, "iot.home.arpa")
			laptop.Start(emulator, binary, "browse", "iot.home.arpa", "--server", "192.168.1.1", "--insecure").Expect(`\+ Office`)
			if code := proxy.Stop(syscall.SIGTERM); code != 0 {
				t.Errorf("exit code %d", code)
			}
		})
	}
}

func TestGoInstallFromAGitURL(t *testing.T) {
	testnet.Need(t, "git", "ip")
	repo, home := t.TempDir(), t.TempDir()
	git := []string{"GIT_DIR=" + repo, "GIT_WORK_TREE=..", "GIT_CONFIG_GLOBAL=/dev/null"}
	run(t, git[2:], "git", "init", "--quiet", "--bare", "--initial-branch=main", repo)
	run(t, git, "git", "add", "--all")
	run(t, git, "git", "-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "--quiet", "--message=test")
	run(t, git, "git", "tag", "v0.1.0")

	const module = "github.com/sdproxy/sdproxy"
	run(t, []string{
		"GOBIN=" + home, "GOMODCACHE=" + filepath.Join(home, "mod"), "GOFLAGS=-modcacherw", "GOSUMDB=off", "GOPRIVATE=" + module,
		fmt.Sprintf("GOPROXY=file://%s/cache/download", strings.TrimSpace(run(t, nil, "go", "env", "GOMODCACHE"))),
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}, "go", "-C", home, "install", module+"/cmd/sdproxy@v0.1.0")
	expectContains(t, run(t, nil, filepath.Join(home, "sdproxy"), "version"), "sdproxy 0.1.0 ")
	expectContains(t, run(t, nil, filepath.Join(home, "sdproxy"), "demo"), "All steps worked")
}
