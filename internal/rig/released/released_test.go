//go:build linux

package released

import (
	"crypto/tls"
	"encoding"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/config"
)

var (
	record = flag.String("record", "", "write the fixtures of the release at `COMMIT`; only for a checkout of it")
	binary string
)

// A release is a commit with the directory of its fixtures.
type release struct{ commit, dir string }

var releases = []release{{"cc1215a", "testdata"}, {"22102a3", "testdata/22102a3"}}

func (r release) isBeingRecorded() bool { return r.commit == *record }

func forEachRelease(t *testing.T, test func(*testing.T, release)) {
	for _, r := range releases {
		t.Run(r.commit, func(t *testing.T) { test(t, r) })
	}
}

func TestMain(m *testing.M) {
	flag.Parse()
	if testing.Short() {
		fmt.Println("skipped: too long for -short")
		return
	}
	dir, err := os.MkdirTemp("", "released")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "sdproxy")
	if out, err := exec.Command("go", "build", "-o", binary, "../../../cmd/sdproxy").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("build: %v\n%s", err, out))
	}
	m.Run()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(content)
}

func lines(text string) []string { return strings.Split(strings.TrimSpace(text), "\n") }

func sdproxy(t *testing.T, args ...string) string {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.Command(binary, args...)
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("sdproxy %q: %v\n%s", args, err, &complaints)
	}
	return string(out)
}

// lost returns the release's facts that are not among these.
func (r release) lost(t *testing.T, file string, facts []string) []string {
	return slices.DeleteFunc(lines(read(t, r.dir, file)), func(fact string) bool { return slices.Contains(facts, fact) })
}

func (r release) expectKept(t *testing.T, file string, facts []string) {
	t.Helper()
	if r.isBeingRecorded() {
		slices.Sort(facts)
		must(t, os.WriteFile(filepath.Join(r.dir, file), []byte(strings.Join(slices.Compact(facts), "\n")+"\n"), 0o644))
		return
	}
	for _, fact := range r.lost(t, file, facts) {
		t.Errorf("no longer true: %s", fact)
	}
}

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	flagLine := regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S)?.*?(?:\(default ([^,)]*).*)?$`)
	var facts []string
	for _, command := range []string{
		"", "browse", "check", "completion", "completion bash", "completion fish", "completion powershell", "completion zsh",
		"demo", "dnssec", "doctor", "health", "manual", "reconfirm", "reference-config", "resolver-config", "serve", "version", "watch",
	} {
		name := strings.TrimSpace("sdproxy " + command)
		help := sdproxy(t, append(strings.Fields(command), "--help")...)
		if !strings.Contains(help, "Usage:\n  "+name) {
			t.Errorf("%s is not a command", name)
		}
		_, flags, _ := strings.Cut(help, "\nFlags:")
		for _, m := range flagLine.FindAllStringSubmatch(flags, -1) {
			fact := name + " " + m[2]
			if m[3] != "" {
				fact += " VALUE"
			}
			facts = append(facts, fact)
			if m[1] != "" {
				facts = append(facts, fact+" is also "+m[1])
			}
			if m[4] != "" {
				facts = append(facts, fact+" defaults to "+m[4])
			}
		}
	}
	forEachRelease(t, func(t *testing.T, r release) { r.expectKept(t, "flags.txt", facts) })
}

// The addresses are on no interface (RFC 5737), so check names them in a warning.
func TestEnvironmentVariables(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "sdproxy.toml")
	must(t, os.WriteFile(file, []byte("[[link]]\ninterface = 'lo'\n"), 0o600))
	check := func(setting string, flags ...string) string {
		cmd := exec.Command(binary, append([]string{"check", file}, flags...)...)
		cmd.Env = append(os.Environ(), setting)
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s sdproxy check %q: %v\n%s", setting, flags, err, out)
		}
		return string(out)
	}
	// These are as in release 22102a3, the first to have any.
	for setting, flags := range map[string][]string{
		"SDPROXY_SHARE=a0:b0,c0=printers, cast d0:b0;e0:b0\nf0:b0": {"--share=a0:b0,c0=printers,cast", "--share=d0:b0", "--share=e0:b0", "--share=f0:b0"},
		"SDPROXY_LINK=a0,b0 c0;d0=Living Room.example":             {"--link=a0", "--link=b0", "--link=c0", "--link=d0=Living Room.example"},
		"SDPROXY_LISTEN_DNS=203.0.113.201:53,203.0.113.202:53":     {"--listen-dns=203.0.113.201:53", "--listen-dns=203.0.113.202:53"},
		"SDPROXY_LISTEN_TLS=203.0.113.201:853 203.0.113.202:853":   {"--listen-tls=203.0.113.201:853", "--listen-tls=203.0.113.202:853"},
		"SDPROXY_LISTEN_STATUS=203.0.113.201:8053":                 {"--listen-status=203.0.113.201:8053"},
	} {
		variable, _, _ := strings.Cut(setting, "=")
		got, want := check(setting), check(variable+"=", flags...)
		if got != want {
			t.Errorf("%q gives\n%s\nand %q give\n%s", setting, got, flags, want)
		}
		if got == check(variable+"=") {
			t.Errorf("%q has no effect", setting)
		}
		if check(variable+"=off", flags...) != want {
			t.Errorf("%s is not overridden by its flag", variable)
		}
	}
}

func TestConfigurationKeys(t *testing.T) {
	t.Parallel()
	forEachRelease(t, func(t *testing.T, r release) {
		cfg, err := config.Parse("/etc/sdproxy/sdproxy.toml", []byte(read(t, r.dir, "every-key.toml")))
		must(t, err)
		r.expectKept(t, "every-key.txt", values("config", reflect.ValueOf(*cfg)))
	})
}

// values lists each exported value by its path, and the length of each list.
func values(path string, v reflect.Value) (facts []string) {
	switch v.Interface().(type) {
	case fmt.Stringer, encoding.TextMarshaler:
		return []string{fmt.Sprintf("%s = %q", path, fmt.Sprint(v))}
	}
	switch v.Kind() {
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				facts = append(facts, values(path+"."+field.Name, value)...)
			}
		}
	case reflect.Slice:
		facts = []string{fmt.Sprintf("%s has %d", path, v.Len())}
		for i := range v.Len() {
			facts = append(facts, values(fmt.Sprintf("%s[%d]", path, i), v.Index(i))...)
		}
	default:
		facts = []string{fmt.Sprintf("%s = %q", path, fmt.Sprint(v))}
	}
	return facts
}

func TestStateDirectory(t *testing.T) {
	t.Parallel()
	forEachRelease(t, testStateDirectory)
}

// The DS and TLSA records are digests of the keys, and so is the pin.
func testStateDirectory(t *testing.T, r release) {
	dir, fixture := t.TempDir(), filepath.Join(r.dir, "state")
	state, file := filepath.Join(dir, "state"), filepath.Join(dir, "sdproxy.toml")
	if !r.isBeingRecorded() {
		must(t, os.CopyFS(state, os.DirFS(fixture)))
	}
	must(t, os.WriteFile(file, []byte("state_dir = 'state'\ndnssec.enabled = true\n[[link]]\ninterface = 'lo'\nreverse = []\n"), 0o600))
	isOfThisMachine := func(line string) bool { return strings.Contains(line, ".ip6.arpa. ") }
	r.expectKept(t, "dnssec.txt", slices.DeleteFunc(lines(sdproxy(t, "dnssec", "--config", file)), isOfThisMachine))
	if r.isBeingRecorded() {
		must(t, os.RemoveAll(fixture))
		must(t, os.CopyFS(fixture, os.DirFS(state)))
	}
	cert, err := tls.LoadX509KeyPair(filepath.Join(fixture, "tls.crt"), filepath.Join(fixture, "tls.key"))
	must(t, err)
	kept := []string{"tls.key", "dnssec.key"}
	if time.Until(cert.Leaf.NotAfter) > 90*24*time.Hour { // later it is rightly renewed
		kept = append(kept, "tls.crt")
	}
	for _, name := range kept {
		if read(t, state, name) != read(t, fixture, name) {
			t.Errorf("%s was replaced", name)
		}
	}
}
