package logging

import (
	"fmt"
	"slices"
	"strings"
)

// A Format is a way to write the log. It is a flag's value, and its zero value is Auto.
type Format int

// The formats.
const (
	Auto    Format = iota // Text on a terminal, Journal under systemd, and otherwise JSON
	JSON                  // one object for each event
	Text                  // readable lines with the time and level
	Journal               // readable lines behind a priority, as in sd-daemon(3)
	Syslog                // readable messages to /dev/log
)

// FormatNames lists what Set accepts, in the order of the constants.
func FormatNames() []string { return []string{"auto", "json", "text", "journal", "syslog"} }

func (f Format) String() string { return FormatNames()[f] }

// Type names the value in a command's help.
func (Format) Type() string { return "FORMAT" }

// Set chooses the format of that name.
func (f *Format) Set(name string) error {
	i := slices.Index(FormatNames(), name)
	if i < 0 {
		return fmt.Errorf("no such log format; use one of %s", strings.Join(FormatNames(), ", "))
	}
	*f = Format(i)
	return nil
}
