//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// headStart lets a neighbour fill the queues and tables before the first sample.
	headStart = 3 * time.Second
	// leastPause exceeds the second in which a record is multicast only once (RFC 6762 §6).
	leastPause = 1200 * time.Millisecond
	// never is the time of a task that failed.
	never = time.Duration(math.MaxInt64)
)

// A neighbour is a client or a device that shares a home with the quiet client.
type neighbour struct {
	name  string
	about string
	// isGuest gives the home a guest network, and the quiet client its unicast tasks.
	isGuest bool
	// start begins a load that ends with the home. summary says how much there has been.
	start func(*home) (summary func() string)
}

var neighbours = []neighbour{
	{"browses", "a client sends 100 one-shot browses a second", false, floodBrowses},
	{"hosts", "a client asks for 400 absent hosts a second", false, floodHosts},
	{"names", "two guests each ask DNS for 400 absent names a second", true, floodNames},
	{"sessions", "six guests each try to hold 64 sessions", true, fillSessions},
	{"churn", "a device replaces 500 printers a second", false, replaceServices},
	{"cups", "a declared CUPS server has 9,999 queues", false, declareQueues},
	{"server", "a server has 16 services and a leg on both links", false, serveBothLinks},
	{"texts", "800 services change their TXT once a second", false, changeTexts},
}

func neighbourNames() (names []string) {
	for _, n := range neighbours {
		names = append(names, n.name)
	}
	return names
}

// noisyNeighbours times a quiet client alone, and then beside each neighbour.
// Each gets a new home and a new proxy.
func noisyNeighbours(r *rig) {
	if r.binary == "" {
		report("not run", "only sdproxy has shares")
		return
	}
	allTasks := slices.Concat(multicastTasks, unicastTasks)
	alone := map[string]time.Duration{}
	r.inHome(false, func(h *home) {
		fmt.Println("  alone")
		for _, t := range h.sample(allTasks, leastPause) {
			if median(t.times) == never {
				h.Fatalf("%s fails with no neighbour: %v", t.name, errors.Join(t.errs...))
			}
			alone[t.name] = median(t.times)
			report("  "+t.name, "%s", t.describe(alone[t.name]))
		}
		h.reportPeak()
	})
	if r.failed {
		return
	}
	for _, n := range r.neighbours {
		tasks := multicastTasks
		if n.isGuest {
			tasks = allTasks
		}
		r.inHome(n.isGuest, func(h *home) { h.measureBeside(n, tasks, alone) })
	}
}

func (r *rig) inHome(hasGuests bool, f func(*home)) {
	if !within(func(s *scope) { f(newHome(s, r.options, hasGuests)) }) {
		r.failed = true
	}
}

func (h *home) measureBeside(n neighbour, tasks []task, alone map[string]time.Duration) {
	fmt.Printf("  %s: %s\n", n.name, n.about)
	summary := n.start(h)
	before, began := h.proxy.cpu(), time.Now()
	time.Sleep(headStart)
	for _, t := range h.sample(tasks, h.pause()) {
		report("  "+t.name, "%s", t.describe(alone[t.name]))
	}
	took := time.Since(began)
	report("  load", "%s in %.0f s; the proxy took %.0f%% of a CPU", summary(), took.Seconds(), 100*(h.proxy.cpu()-before).Seconds()/took.Seconds())
	h.reportPeak()
}

// pause is the time between two samples beside a neighbour.
func (h *home) pause() time.Duration { return max(leastPause, h.load/time.Duration(h.samples)) }

// longestLoad is when the last sample gives up.
func (h *home) longestLoad() time.Duration {
	return headStart + time.Duration(h.samples)*h.pause() + quietWait
}

func (h *home) reportPeak() {
	resident, peak := h.proxy.memory()
	report("  memory", "%.1f MiB at the peak, %.1f at the end", peak/1024, resident/1024)
}

// A timing is all the samples of one task.
type timing struct {
	task
	times []time.Duration
	errs  []error
}

// sample starts the tasks by the clock, so that a slow one delays no other.
func (h *home) sample(tasks []task, pause time.Duration) []timing {
	var running sync.WaitGroup
	var timings []timing
	for _, t := range tasks {
		timings = append(timings, timing{t, make([]time.Duration, h.samples), make([]error, h.samples)})
	}
	for i := range h.samples {
		for _, t := range timings {
			time.Sleep(pause / time.Duration(len(tasks)))
			running.Go(func() {
				began := time.Now()
				t.errs[i] = t.do(h, i)
				t.times[i] = time.Since(began)
				if t.errs[i] != nil {
					t.times[i] = never
				}
			})
		}
	}
	running.Wait()
	return timings
}

// describe counts a failure as slower than any answer.
func (t timing) describe(alone time.Duration) string {
	text := fmt.Sprintf("%-20s", "no median")
	if middle := median(t.times); middle != never {
		text = fmt.Sprintf("%7.1f ms %8.2f×", ms(middle), ms(middle)/ms(alone))
	}
	failures := slices.DeleteFunc(slices.Clone(t.errs), func(err error) bool { return err == nil })
	text += fmt.Sprintf("  %d of %d failed", len(failures), len(t.errs))
	switch {
	case len(failures) == 0:
		return fmt.Sprintf("%s; the worst took %.1f ms", text, ms(slices.Max(t.times)))
	case errors.Is(failures[0], os.ErrDeadlineExceeded):
		return fmt.Sprintf("%s: not answered in %v", text, quietWait)
	}
	return fmt.Sprintf("%s: %v", text, failures[0])
}

// repeat calls step at a steady rate, until the home goes or the longest load
// is over. It returns a count of the steps.
func (h *home) repeat(perSecond int, step func(i int) error) *atomic.Int64 {
	var running sync.WaitGroup
	var err error
	steps, began := new(atomic.Int64), time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), h.longestLoad())
	running.Go(func() {
		for i := 0; err == nil && ctx.Err() == nil; i++ {
			err = step(i)
			due := time.Duration(steps.Add(1)) * time.Second / time.Duration(perSecond)
			time.Sleep(due - time.Since(began))
		}
	})
	h.Cleanup(func() {
		cancel()
		running.Wait()
		if err != nil {
			h.Logf("bench: the load ended early: %v", err)
			h.failed = true
		}
	})
	return steps
}
