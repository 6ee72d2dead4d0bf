package doctor

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/sdproxy/sdproxy/internal/escape"
	"github.com/sdproxy/sdproxy/internal/plan"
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
	// subjects are the interfaces or domains of which it holds.
	subjects []string
}

// them stands in a finding's text for its subjects, and in its fix for the first.
// No escaped text has it.
const them = "\x00"

func ok(step, what string) finding   { return finding{grade: gradeOK, step: step, what: what} }
func skip(step, why string) finding  { return finding{grade: gradeSkip, step: step, what: why} }
func note(step, what string) finding { return finding{grade: gradeNote, step: step, what: what} }

func warning(step, what, fix string) finding {
	return finding{grade: gradeWarning, step: step, what: what, fix: fix}
}

func fault(step, what, fix string) finding {
	return finding{grade: gradeFault, step: step, what: what, fix: fix}
}

func (f finding) about(subject string) finding {
	f.subjects = []string{subject}
	return f
}

func (f finding) filledIn() finding {
	subjects := distinct(f.subjects)
	if len(subjects) == 0 {
		return f
	}
	if len(subjects) > 1 && strings.Contains(f.fix, them) {
		f.fix += " (and likewise for the others)"
	}
	f.what, f.fix = strings.ReplaceAll(f.what, them, plan.List(subjects)), strings.ReplaceAll(f.fix, them, subjects[0])
	return f
}

func (f finding) isFault() bool { return f.grade == gradeFault }

// condense makes one finding of those that differ only in their subject. Of many
// with one grade and step it keeps the first, and counts the rest.
func condense(findings []finding) (kept []finding) {
	const most = 10
	type likeness struct {
		grade           grade
		step, what, fix string
	}
	var merged []finding
	places := map[likeness]int{}
	for _, f := range findings {
		text := likeness{f.grade, f.step, f.what, f.fix}
		if i, isKnown := places[text]; isKnown {
			merged[i].subjects = slices.Concat(merged[i].subjects, f.subjects)
		} else {
			places[text], merged = len(merged), append(merged, f)
		}
	}
	counts := map[likeness]int{}
	for _, f := range merged {
		kind := likeness{grade: f.grade, step: f.step}
		counts[kind]++
		if counts[kind] <= most+1 {
			places[kind], kept = len(kept), append(kept, f.filledIn())
		} else {
			kept[places[kind]] = finding{grade: f.grade, step: f.step, what: fmt.Sprintf("and %d more like these", counts[kind]-most)}
		}
	}
	return kept
}

// A section is the findings on one subject.
type section struct {
	title    string
	findings []finding
}

// A report prints sections and keeps the score.
type report struct {
	out             io.Writer
	whose           string   // follows each title, where several processes are examined
	broken          []string // steps, each once
	warned, skipped bool
}

// print drops sections that an interruption may have falsified.
func (r *report) print(ctx context.Context, sections ...section) {
	for _, s := range sections {
		if len(s.findings) == 0 || ctx.Err() != nil {
			continue
		}
		fmt.Fprintln(r.out, forPeople(s.title+r.whose))
		for _, f := range condense(s.findings) {
			fmt.Fprintf(r.out, "  %-5s %-14s %s\n", f.grade, f.step, forPeople(f.what))
			for _, line := range f.details {
				fmt.Fprintf(r.out, "        %s\n", forPeople(line))
			}
			if f.fix != "" {
				fmt.Fprintf(r.out, "  fix:  %s\n", forPeople(f.fix))
			}
			if f.isFault() && !slices.Contains(r.broken, f.step) {
				r.broken = append(r.broken, f.step)
			}
			r.warned = r.warned || f.grade == gradeWarning
			r.skipped = r.skipped || f.grade == gradeSkip
		}
	}
}

// forPeople takes a line that was put together from escaped texts.
func forPeople(line string) string { return escape.Relax(escape.Unseen(line)) }

func (r *report) conclude() error {
	switch {
	case len(r.broken) > 0:
		return fmt.Errorf("broken: %s; each has its fix above", strings.Join(r.broken, ", "))
	case r.warned:
		fmt.Fprintln(r.out, "Nothing is broken, but read the warnings.")
	case r.skipped:
		fmt.Fprintln(r.out, "Nothing is broken in the steps that can be checked from here.")
	default:
		fmt.Fprintln(r.out, "Every step works.")
	}
	return nil
}

// few joins the first names and counts the rest.
func few(names []string) string {
	const most = 3
	names = distinct(names)
	if len(names) <= most {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
}

// distinct returns the first of each.
func distinct(names []string) []string {
	seen := map[string]bool{}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool {
		wasSeen := seen[name]
		seen[name] = true
		return wasSeen
	})
}

// inParallel returns the results in the order of items. The work is mostly waiting.
func inParallel[T, R any](items []T, examine func(T) R) []R {
	results := make([]R, len(items))
	var work errgroup.Group
	work.SetLimit(128)
	for i, item := range items {
		work.Go(func() error {
			results[i] = examine(item)
			return nil
		})
	}
	_ = work.Wait()
	return results
}
