//go:build linux

package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
)

// A scope is to a scenario what [testing.T] is to a test.
type scope struct {
	cleanups []func()
	failed   bool
}

// within runs f and then its cleanups, and reports whether all went well.
func within(f func(*scope)) bool {
	s, done := new(scope), make(chan struct{})
	go func() {
		defer close(done)
		defer func() {
			for _, cleanup := range slices.Backward(s.cleanups) {
				cleanup()
			}
		}()
		f(s)
	}()
	<-done
	return !s.failed
}

func (s *scope) Helper()          {}
func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }
func (s *scope) Failed() bool     { return s.failed }

func (s *scope) TempDir() string {
	dir, err := os.MkdirTemp("", "sdproxy-bench")
	s.check(err)
	s.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (s *scope) Logf(format string, args ...any) { fmt.Fprintf(os.Stderr, format+"\n", args...) }

func (s *scope) Fatalf(format string, args ...any) {
	s.Logf("bench: "+format, args...)
	s.failed = true
	runtime.Goexit()
}

// Skipf fails, since a figure that was asked for is missing.
func (s *scope) Skipf(format string, args ...any) { s.Fatalf(format, args...) }

func (s *scope) check(err error) {
	if err != nil {
		s.Fatalf("%v", err)
	}
}
