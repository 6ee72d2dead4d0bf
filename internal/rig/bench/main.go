//go:build linux

// Bench measures a Discovery Proxy, and reference servers in the same run, on a
// network that it builds from namespaces. It needs root. docs/performance.md has
// the method.
//
//	go run ./internal/rig/bench [FLAG...] [SCENARIO...]
package main

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

var scenarios = map[string]func(*rig){
	"firewall":   followingFirewall,
	"handshakes": handshakes,
	"hub":        wholeSiteThroughHub,
	"idle":       idleCosts,
	"join":       joinOverASlowLink,
	"latency":    latency,
	"mesh":       mesh,
	"mirror":     mirrorAndReflector,
	"mix":        mixOfNames,
	"noisy":      noisyNeighbours,
	"printers":   declaredPrinters,
	"resolvers":  coldLookups,
	"scale":      manyLinks,
	"sessions":   manySessions,
	"shaped":     shapedLink,
	"ssdp":       sharedSSDP,
	"udp":        cachedAnswers,
}

func main() {
	if role := os.Getenv(roleVariable); role != "" {
		fmt.Fprintln(os.Stderr, serveReference(role))
		os.Exit(1)
	}
	o, err := parseFlags()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	all := slices.Sorted(maps.Keys(scenarios))
	chosen := flag.Args()
	if len(chosen) == 0 {
		chosen = all
	}
	if i := slices.IndexFunc(chosen, func(name string) bool { return scenarios[name] == nil }); i >= 0 {
		fmt.Fprintf(os.Stderr, "bench: %q is not one of %q\n", chosen[i], all)
		os.Exit(2)
	}
	if !within(func(s *scope) { run(s, o, chosen) }) {
		os.Exit(1)
	}
}

func run(outer *scope, o options, chosen []string) {
	if o.command == "" && o.binary == "" {
		var err error
		o.binary, err = testnet.Build(outer.TempDir())
		outer.check(err)
	}
	for _, name := range chosen {
		fmt.Printf("\n%s\n", name)
		if !within(func(s *scope) { scenarios[name](newRig(s, o)) }) {
			outer.failed = true
		}
	}
}

func report(what, format string, args ...any) {
	fmt.Printf("  %-42s %s\n", what, fmt.Sprintf(format, args...))
}
