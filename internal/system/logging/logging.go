// Package logging sets up the daemon's log.
package logging

import (
	"io"
	"os"
	"time"

	"github.com/mattn/go-isatty"
	"github.com/rs/zerolog"
)

// New returns a log in a format. Only Syslog uses stdout, and only while there is no /dev/log.
func New(format Format, stdout, stderr io.Writer) zerolog.Logger {
	if format == Auto {
		format = detect(stderr)
	}
	w := stderr
	switch format {
	case Text:
		w = textWriter(stderr)
	case Journal:
		w = lineWriter{journal{stderr}}
	case Syslog:
		w = lineWriter{&syslog{socket: "/dev/log", stdout: stdout, stderr: stderr}}
	case Auto, JSON:
	}
	return zerolog.New(zerolog.SyncWriter(w)).With().Timestamp().Logger()
}

func detect(stderr io.Writer) Format {
	switch {
	case isTerminal(stderr):
		return Text
	case isJournal(stderr):
		return Journal
	default:
		return JSON
	}
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && isatty.IsTerminal(file.Fd())
}

// Sampled returns log for events that clients or devices can cause at will. It
// passes a burst and then one event in a thousand.
func Sampled(log zerolog.Logger) zerolog.Logger {
	return log.Sample(&zerolog.BurstSampler{Burst: 20, Period: 10 * time.Second, NextSampler: &zerolog.BasicSampler{N: 1000}})
}
