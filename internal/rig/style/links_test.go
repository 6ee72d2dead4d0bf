package style

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	codeSpan  = regexp.MustCompile("`[^`\n]*`")
	link      = regexp.MustCompile(`\]\(([^)\s]+)[^)]*\)`)
	heading   = regexp.MustCompile(`(?m)^#+ +(.*)$`)
	notInSlug = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestTheManualsLinksResolve(t *testing.T) {
	module := os.DirFS("../../..")
	pages := []string{"README.md", "CONTRIBUTING.md"}
	err := fs.WalkDir(module, "docs", func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			pages = append(pages, name)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range pages {
		for _, target := range brokenLinks(t, module, page) {
			t.Errorf("%s links to %s, which does not exist", page, target)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	files := fstest.MapFS{
		"b.md": {Data: []byte("# What's in `.local`?\n## Keys\n## Keys\n```sh\n# comment\n```\n")},
		"docs/a.md": {Data: []byte("# Top\n[1](#top) [2](../b.md#whats-in-local) [3](../b.md#keys-1) [4](../docs/)\n" +
			"[5](https://example.com/x) `f[T](x)`\n```go\nf[T](y)\n```\n" +
			"[6](b.md) [7](#keys) [8](../b.md#comment) ![9](c.png \"title\")\n")},
	}
	want := []string{"b.md", "#keys", "../b.md#comment", "c.png"}
	if got := brokenLinks(t, files, "docs/a.md"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func brokenLinks(t *testing.T, files fs.FS, page string) (broken []string) {
	t.Helper()
	text := codeSpan.ReplaceAllString(prose(t, files, page), "")
	for _, match := range link.FindAllStringSubmatch(text, -1) {
		target := match[1]
		if strings.Contains(target, ":") {
			continue
		}
		file, anchor, hasAnchor := strings.Cut(target, "#")
		name := page
		if file != "" {
			name = path.Join(path.Dir(page), file)
		}
		_, err := fs.Stat(files, name)
		if err != nil || hasAnchor && !slices.Contains(anchors(prose(t, files, name)), anchor) {
			broken = append(broken, target)
		}
	}
	return broken
}

// prose returns a page without its code blocks, whose comments look like headings.
func prose(t *testing.T, files fs.FS, page string) string {
	t.Helper()
	text, err := fs.ReadFile(files, page)
	if err != nil {
		t.Fatal(err)
	}
	return codeBlock.ReplaceAllString(string(text), "")
}

// anchors names the headings as GitHub does, which numbers those that repeat.
func anchors(text string) (all []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(text, -1) {
		title := strings.ToLower(link.ReplaceAllString(match[1], ""))
		slug := strings.ReplaceAll(notInSlug.ReplaceAllString(title, ""), " ", "-")
		if seen[slug] == 0 {
			all = append(all, slug)
		} else {
			all = append(all, fmt.Sprintf("%s-%d", slug, seen[slug]))
		}
		seen[slug]++
	}
	return all
}
