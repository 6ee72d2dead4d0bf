package doctor

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sdproxy/sdproxy/internal/escape"
)

// A grade is how much a finding matters.
type grade string

const (
	gradeOK      grade = "ok"
	gradeSkip    grade = "skip" // cannot be checked from here
	gradeNote    grade = "note" // worth knowing
	gradeWarning grade = "warn" // may be meant, but leaves someone without something
	gradeFault   grade = "FAIL"
)

// A finding is the verdict on one step. Its text is safe to print.
type finding struct {
	grade           grade
	step, what, fix string
	details         []string // a line each
}

func ok(step, what string) finding           { return finding{gradeOK, step, what, "", nil} }
func skip(step, why string) finding          { return finding{gradeSkip, step, why, "", nil} }
func note(step, what string) finding         { return finding{gradeNote, step, what, "", nil} }
func warning(step, what, fix string) finding { return finding{gradeWarning, step, what, fix, nil} }
func fault(step, what, fix string) finding   { return finding{gradeFault, step, what, fix, nil} }

func (f finding) isFault() bool { return f.grade == gradeFault }

func hasFault(findings []finding) bool { return slices.ContainsFunc(findings, finding.isFault) }

// A section is the findings on one subject.
type section struct {
	title    string
	findings []finding
}

// A report prints sections and keeps the score.
type report struct {
	out    io.Writer
	broken []string // steps, each once
	warned bool
}

// print drops sections that an interruption may have falsified.
func (r *report) print(ctx context.Context, sections ...section) {
	for _, s := range sections {
		if len(s.findings) == 0 || ctx.Err() != nil {
			continue
		}
		fmt.Fprintln(r.out, escape.Unseen(s.title))
		for _, f := range s.findings {
			fmt.Fprintf(r.out, "  %-5s %-14s %s\n", f.grade, f.step, escape.Unseen(f.what))
			for _, line := range f.details {
				fmt.Fprintf(r.out, "        %s\n", escape.Unseen(line))
			}
			if f.fix != "" {
				fmt.Fprintf(r.out, "  fix:  %s\n", escape.Unseen(f.fix))
			}
			if f.isFault() && !slices.Contains(r.broken, f.step) {
				r.broken = append(r.broken, f.step)
			}
			r.warned = r.warned || f.grade == gradeWarning
		}
	}
}

func (r *report) warn(text string) {
	fmt.Fprintln(r.out, "warning:", escape.Unseen(text))
	r.warned = true
}

func (r *report) conclude() error {
	switch {
	case len(r.broken) > 0:
		return fmt.Errorf("broken: %s; each has its fix above", strings.Join(r.broken, ", "))
	case r.warned:
		fmt.Fprintln(r.out, "Nothing is broken, but read the warnings.")
	default:
		fmt.Fprintln(r.out, "Every step works.")
	}
	return nil
}

// few joins the first names and counts the rest.
func few(names []string) string {
	const most = 3
	if len(names) <= most {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
}

// inParallel returns the results in the order of items. The work is mostly waiting.
func inParallel[T, R any](items []T, examine func(T) R) []R {
	results := make([]R, len(items))
	var work errgroup.Group
	work.SetLimit(32)
	for i, item := range items {
		work.Go(func() error {
			results[i] = examine(item)
			return nil
		})
	}
	_ = work.Wait()
	return results
}
