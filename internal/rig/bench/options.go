//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

type options struct {
	command  string // of another proxy
	binary   string // of sdproxy
	sessions int

	services []int // the sizes of mix
	links    int   // over which those are spread

	rounds      int
	turn        time.Duration // of one server under dnsperf
	outstanding int           // queries

	neighbours []neighbour   // of noisy
	samples    int           // of each task beside one
	load       time.Duration // over which those are spread
}

func parseFlags() (o options, err error) {
	flag.StringVar(&o.command, "proxy", "", "shell `command` that execs another proxy, serving each interface in $LINKS as NAME.home.arpa on ports 53 and 853")
	flag.StringVar(&o.binary, "binary", "", "absolute `path` of an sdproxy to measure, in place of building one")
	flag.IntVar(&o.sessions, "sessions", 10_000, "how many TLS sessions to hold, from 10 to 60000")
	services := flag.String("services", "100,1000,10000", "the `sizes` of mix")
	flag.IntVar(&o.links, "links", 1, "how many links the services of mix are on, from 1 to 100")
	flag.IntVar(&o.rounds, "rounds", 7, "how many turns each server gets in udp, mix and handshakes, and how often join times each step")
	flag.DurationVar(&o.turn, "turn", 2*time.Second, "how long a turn of udp or mix lasts")
	flag.IntVar(&o.outstanding, "outstanding", 32, "how many queries dnsperf has under way")
	chosen := flag.String("neighbours", strings.Join(neighbourNames(), ","), "the `neighbours` of noisy")
	flag.IntVar(&o.samples, "samples", 9, "how often noisy times each task, from 1 to 100")
	flag.DurationVar(&o.load, "load", 10*time.Second, "how long the samples beside each neighbour take, up to 1h; they are at least 1.2s apart")
	flag.Parse()
	switch {
	case o.sessions < 10 || o.sessions > 60_000:
		return o, errors.New("-sessions must be from 10 to 60000")
	case o.links < 1 || o.links > 100:
		return o, errors.New("-links must be from 1 to 100")
	case o.rounds < 1 || o.turn <= 0 || o.outstanding < 1:
		return o, errors.New("-rounds, -turn and -outstanding must be more than zero")
	case o.samples < 1 || o.samples > 100:
		return o, errors.New("-samples must be from 1 to 100")
	case o.load < 0 || o.load > time.Hour:
		return o, errors.New("-load must be from 0s to 1h")
	}
	for name := range strings.SplitSeq(*chosen, ",") {
		i := slices.Index(neighbourNames(), name)
		if i < 0 {
			return o, fmt.Errorf("-neighbours: %q is not one of %q", name, neighbourNames())
		}
		o.neighbours = append(o.neighbours, neighbours[i])
	}
	for field := range strings.SplitSeq(*services, ",") {
		size, err := strconv.Atoi(field)
		if err != nil || size < o.links || size > 60_000 {
			return o, fmt.Errorf("-services: %q is not a number from %d to 60000; give a list like 100,1000", field, o.links)
		}
		o.services = append(o.services, size)
	}
	return o, nil
}
