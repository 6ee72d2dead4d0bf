//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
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
}

func parseFlags() (o options, err error) {
	flag.StringVar(&o.command, "proxy", "", "shell `command` that execs another proxy, serving each interface in $LINKS as NAME.home.arpa on ports 53 and 853")
	flag.StringVar(&o.binary, "binary", "", "absolute `path` of an sdproxy to measure, in place of building one")
	flag.IntVar(&o.sessions, "sessions", 10_000, "how many TLS sessions to hold, from 10 to 60000")
	services := flag.String("services", "100,1000,10000", "the `sizes` of mix")
	flag.IntVar(&o.links, "links", 1, "how many links the services of mix are on, from 1 to 100")
	flag.IntVar(&o.rounds, "rounds", 7, "how many turns each server gets in udp, mix and handshakes")
	flag.DurationVar(&o.turn, "turn", 2*time.Second, "how long a turn of udp or mix lasts")
	flag.IntVar(&o.outstanding, "outstanding", 32, "how many queries dnsperf has under way")
	flag.Parse()
	switch {
	case o.sessions < 10 || o.sessions > 60_000:
		return o, errors.New("-sessions must be from 10 to 60000")
	case o.links < 1 || o.links > 100:
		return o, errors.New("-links must be from 1 to 100")
	case o.rounds < 1 || o.turn <= 0 || o.outstanding < 1:
		return o, errors.New("-rounds, -turn and -outstanding must be more than zero")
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
