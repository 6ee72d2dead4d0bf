package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/config"
)

func TestTheConfigPageHasSectionsAndEntries(t *testing.T) {
	page := configPage(`# About comment marks.

# An introduction
# of two lines.

# .local is a name.
top = "a-b"

# A table.
[table]
# Two keys.
one = 1
##two = 2
# Repeated.
[[list]]
## A member.
name = "x"
`)
	want := `.PP
\&An introduction of two lines.
.SH TOP-LEVEL KEYS
These come before any table.
.TP
\fBtop\fR = "a\-b"
\&.local is a name.
.SH [table]
\&A table.
.TP
\fBone\fR = 1
.TQ
\fBtwo\fR = 2 \fI(example)\fR
\&Two keys.
.SH [[list]]
\&Repeated.
.TP
\fBname\fR = "x" \fI(example)\fR
\&A member.
.SH SEE ALSO
`
	if !strings.Contains(page, want) || strings.Contains(page, "comment marks") {
		t.Errorf("the page is\n%s\nwant it to have\n%s", page, want)
	}
}

func TestTheConfigPageExplainsEveryKey(t *testing.T) {
	reference := config.Reference()
	for _, p := range readPassages(reference) {
		if len(p.prose) == 0 {
			t.Errorf("reference.toml needs a comment above %s%v", p.table, p.settings)
		}
	}
	page := configPage(reference)
	if line := regexp.MustCompile(`.*#.*`).FindString(page); line != "" {
		t.Errorf("a comment mark is left in %q; put the comment above its key", line)
	}
	keys := regexp.MustCompile(`(?m)^#*\w+ *=`).FindAllString(reference, -1)
	if entries := strings.Count(page, "\n\\fB"); entries != len(keys) {
		t.Errorf("the page has %d entries for %d keys", entries, len(keys))
	}
}

func TestPagesReferOnlyToPagesThatExist(t *testing.T) {
	dir, root := t.TempDir(), newRoot()
	root.SetArgs([]string{"manual", dir})
	if err := root.Execute(); err != nil {
		t.Fatal(err)
	}
	pages, _ := filepath.Glob(filepath.Join(dir, "*"))
	if len(pages) == 0 {
		t.Fatal("no page was written")
	}
	reference := regexp.MustCompile(`(?m)^\.BR (\S+) \((\d)\)`)
	for _, path := range pages {
		page, _ := os.ReadFile(path)
		for _, found := range reference.FindAllStringSubmatch(string(page), -1) {
			name := strings.ReplaceAll(found[1], `\-`, "-") + "." + found[2]
			if !slices.Contains(pages, filepath.Join(dir, name)) {
				t.Errorf("%s refers to %s", filepath.Base(path), name)
			}
		}
	}
}

func TestTheFirstPageLeadsToTheOthers(t *testing.T) {
	page := commandPage(newRoot())
	for _, want := range []string{"sdproxy COMMAND [flags]", `.BR sdproxy\-serve (1)`, ".BR sdproxy.toml (5)"} {
		if !strings.Contains(page, want) {
			t.Errorf("%q is not in\n%s", want, page)
		}
	}
	if strings.Contains(page, ".BR sdproxy (1)") {
		t.Error("the page refers to itself")
	}
}
