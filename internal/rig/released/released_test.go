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
	record = flag.Bool("record", false, "write testdata; only for a checkout of the release")
	binary string
)

func TestMain(m *testing.M) {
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
func lost(t *testing.T, file string, facts []string) []string {
	return slices.DeleteFunc(lines(read(t, "testdata", file)), func(fact string) bool { return slices.Contains(facts, fact) })
}

func expectKept(t *testing.T, file string, facts []string) {
	t.Helper()
	if *record {
		slices.Sort(facts)
		must(t, os.WriteFile(filepath.Join("testdata", file), []byte(strings.Join(slices.Compact(facts), "\n")+"\n"), 0o644))
		return
	}
	for _, fact := range lost(t, file, facts) {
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
	expectKept(t, "flags.txt", facts)
}

func TestConfigurationKeys(t *testing.T) {
	t.Parallel()
	cfg, err := config.Parse("/etc/sdproxy/sdproxy.toml", []byte(read(t, "testdata/every-key.toml")))
	must(t, err)
	expectKept(t, "every-key.txt", values("config", reflect.ValueOf(*cfg)))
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

// The DS and TLSA records are digests of the keys, and so is the pin.
func TestStateDirectory(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	state, file := filepath.Join(dir, "state"), filepath.Join(dir, "sdproxy.toml")
	must(t, os.CopyFS(state, os.DirFS("testdata/state")))
	must(t, os.WriteFile(file, []byte("state_dir = 'state'\ndnssec.enabled = true\n[[link]]\ninterface = 'lo'\nreverse = []\n"), 0o600))
	isOfThisMachine := func(line string) bool { return strings.Contains(line, ".ip6.arpa. ") }
	expectKept(t, "dnssec.txt", slices.DeleteFunc(lines(sdproxy(t, "dnssec", "--config", file)), isOfThisMachine))
	if *record {
		must(t, os.CopyFS("testdata/state", os.DirFS(state)))
	}
	cert, err := tls.LoadX509KeyPair("testdata/state/tls.crt", "testdata/state/tls.key")
	must(t, err)
	kept := []string{"tls.key", "dnssec.key"}
	if time.Until(cert.Leaf.NotAfter) > 90*24*time.Hour { // later it is rightly renewed
		kept = append(kept, "tls.crt")
	}
	for _, name := range kept {
		if read(t, state, name) != read(t, "testdata/state", name) {
			t.Errorf("%s was replaced", name)
		}
	}
}
