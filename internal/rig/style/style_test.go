package style

import (
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"
)

func TestModuleReadsPlainly(t *testing.T) {
	module := os.DirFS("../../..")
	if _, err := fs.Stat(module, "go.mod"); err != nil {
		t.Fatalf("this is not the module's root: %v", err)
	}
	err := fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && name != "." && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		if entry.IsDir() || path.Ext(name) != ".go" {
			return nil
		}
		source, err := fs.ReadFile(module, name)
		if err != nil {
			return err
		}
		findings, err := Check(name, source)
		for _, finding := range findings {
			t.Error(finding)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestCheck(t *testing.T) {
	const (
		effect   = "not a declaration"
		untested = "nothing that is tested"
		long     = "more than 4 terms"
	)
	for statement, want := range map[string]string{
		"if err = f(); err != nil {}":              effect,
		"if n += 2; n > 1 {}":                      effect,
		"if n++; n > 1 {}":                         effect,
		"if f(); a {}":                             effect,
		"if c <- 1; a {}":                          effect,
		"if <-c; a {}":                             effect,
		"if a {} else if n--; b {}":                effect,
		"switch n++; n {}":                         effect,
		"switch f(); v.(type) {}":                  effect,
		"go func() { if n++; a {} }()":             effect,
		"if v := f(); a { g(v) }":                  untested,
		"if v := f(); a.v { g(v) }":                untested,
		"switch v := f(); { case a: g(v) }":        untested,
		"switch v := f(); w.(type) {}":             untested,
		"if a && b && c && d && e {}":              long,
		"x = a && (b || !(c && d)) || e && f":      long,
		"f(a || b || c || d || e)":                 long,
		"x = a && f(a || b || c || d || e)":        long,
		"for a && b && c && d && e {}":             long,
		"if err := f(); err != nil {}":             "",
		"if v, ok := m[k]; ok { g(v) }":            "",
		"if v := f(); v.ok() {}":                   "",
		"if v := f(); a {} else if v > 0 {}":       "",
		"switch v := f(); v {}":                    "",
		"switch v := f(); { case a, v > 0: }":      "",
		"switch v := f(); w := v.(type) {}":        "",
		"x = a && b || c && d":                     "",
		"x = a+b+c+d+e > 0 && f(a && b && c && d)": "",
	} {
		findings, err := Check("a.go", []byte("//go:build plan9\npackage p\nfunc _() {\n"+statement+"\n}"))
		if err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
		if want == "" {
			if len(findings) > 0 {
				t.Errorf("%s: %v, want nothing", statement, findings)
			}
			continue
		}
		if len(findings) != 1 || !strings.HasPrefix(findings[0].String(), "a.go:4: ") || !strings.Contains(findings[0].Advice, want) {
			t.Errorf("%s: %v, want %q at a.go:4", statement, findings, want)
		}
	}
}
