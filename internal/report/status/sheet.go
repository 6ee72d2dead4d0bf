package status

import (
	"bytes"
	_ "embed"
	"fmt"
	"io"
	"strings"

	"github.com/VictoriaMetrics/metrics"
)

// helpLines has a line for each family of metrics: its name, and what it means.
//
//go:embed help.txt
var helpLines string

// distributions are the families whose samples have suffixes, with their types.
var distributions = map[string]string{
	"go_sched_latencies_seconds": "histogram", "go_gc_pauses_seconds": "histogram", "go_gc_duration_seconds": "summary",
}

// A sheet collects metrics by family, as the text format wants them grouped.
type sheet struct {
	families []string
	lines    map[string]*bytes.Buffer
}

var labelEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

func label(name, value string) string { return name + `="` + labelEscaper.Replace(value) + `"` }

func (s *sheet) add(name string, value uint64, labels ...string) {
	name = "sdproxy_" + name
	series := name
	if len(labels) > 0 {
		series += "{" + strings.Join(labels, ",") + "}"
	}
	fmt.Fprintln(s.family(name), series, value)
}

// addProcess adds the go_ and process_ metrics. Their library has no help texts.
func (s *sheet) addProcess() {
	var samples bytes.Buffer
	metrics.WriteProcessMetrics(&samples)
	metrics.WriteFDMetrics(&samples)
	for line := range strings.Lines(samples.String()) {
		series, _, _ := strings.Cut(line, " ")
		name, _, _ := strings.Cut(series, "{")
		_, _ = s.family(familyOf(name)).WriteString(line)
	}
}

func (s *sheet) family(name string) *bytes.Buffer {
	if s.lines[name] == nil {
		s.families = append(s.families, name)
		s.lines[name] = bytes.NewBufferString(fmt.Sprintf("# HELP %s %s\n# TYPE %s %s\n", name, helpOf(name), name, typeOf(name)))
	}
	return s.lines[name]
}

func (s *sheet) write(w io.Writer) {
	for _, family := range s.families {
		_, _ = s.lines[family].WriteTo(w) // the client has gone
	}
}

func familyOf(sample string) string {
	for _, suffix := range []string{"_bucket", "_sum", "_count"} {
		if family := strings.TrimSuffix(sample, suffix); distributions[family] != "" {
			return family
		}
	}
	return sample
}

func helpOf(family string) string {
	for line := range strings.Lines(helpLines) {
		if help, ok := strings.CutPrefix(line, family+" "); ok {
			return strings.TrimSpace(help)
		}
	}
	return ""
}

func typeOf(family string) string {
	switch {
	case distributions[family] != "":
		return distributions[family]
	case strings.HasSuffix(family, "_total"):
		return "counter"
	case strings.HasSuffix(family, "_count"): // a suffix that no gauge or counter may have
		return "untyped"
	}
	return "gauge"
}
