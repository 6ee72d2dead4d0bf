package daemon

import (
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/publish/mirror"
	"github.com/sdproxy/sdproxy/internal/report/status"
	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
	"github.com/sdproxy/sdproxy/wire"
)

// problems returns a line for each.
func (p proxy) problems() string {
	p.Helper()
	var problems []status.Problem
	if err := json.Unmarshal([]byte(p.get("/api/v1/problems")), &problems); err != nil {
		p.Fatal(err)
	}
	var lines []string
	for _, problem := range problems {
		lines = append(lines, string(problem.Severity)+": "+problem.Text)
	}
	return strings.Join(lines, "\n")
}

func TestARejectedReloadIsAProblemUntilOneSucceeds(t *testing.T) {
	p := startProxy(t)
	before := p.problems()
	_ = p.Reload(func() (*config.Config, error) { return nil, errors.New("one\ntwo\x1b") })
	if got := p.problems(); !strings.HasPrefix(got, `problem: the last reload was rejected, so the former configuration still runs: one; two\027`) {
		t.Error(got)
	}
	if err := p.reloadWith(p.config); err != nil || p.problems() != before {
		t.Error(err, p.problems())
	}
}

func TestAnAbsentTargetIsOneProblemAndAWarningOfTheStatus(t *testing.T) {
	p := startProxy(t)
	sharing := *p.config
	sharing.Shares = []config.Share{{From: sharing.Links[0].Interface, To: []string{"nosuch0"}}}
	if err := p.reloadWith(&sharing); err != nil {
		t.Fatal(err)
	}
	if got := p.problems(); !strings.HasPrefix(got, "problem: there is no interface nosuch0") || strings.Count(got, "no interface") != 1 {
		t.Error(got)
	}
	if got := p.get("/api/v1/status"); !strings.Contains(got, `"warnings":["there is no interface nosuch0`) || !p.State().Ready {
		t.Error(got)
	}
}

func TestAMemoryThatCannotBeWrittenIsAProblemUntilItCan(t *testing.T) {
	obstacle := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(obstacle, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	m := &memories{journal: journal{note: func(string) {}}, dir: filepath.Join(obstacle, "mirrors")}
	file, memory := m.of(ifwatch.Interface{}, ""), mirror.Memory{Records: []wire.Record{{}}}
	file.Keep(memory)
	if m.problem() == nil {
		t.Error("no problem")
	}
	if err := os.Remove(obstacle); err != nil {
		t.Fatal(err)
	}
	file.Keep(memory)
	if err := m.problem(); err != nil {
		t.Error(err)
	}
}

func TestOnlyAnInterfaceThatIsNamedOutrightIsMissed(t *testing.T) {
	s := setup{config: &config.Config{
		Links:  []config.Link{{Interface: "vlan*"}, {Interface: "vlan1"}},
		Shares: []config.Share{{From: "vlan2", To: []string{"vlan*", "vlan3"}}},
	}}
	for name, want := range map[string]bool{"vlan1": false, "vlan2": false, "vlan3": false, "vlan4": true} {
		if got := s.wasRemoved(ifwatch.Interface{Interface: net.Interface{Name: name}}); got != want {
			t.Errorf("%s: %v", name, got)
		}
	}
}
