package main

import (
	"fmt"
	"regexp"
	"strings"
)

// The lines of the reference that are TOML, commented out or not. Prose has a
// space after its comment marks.
var (
	tableLine   = regexp.MustCompile(`^#*(\[.*\])$`)
	settingLine = regexp.MustCompile(`^(#*)([a-z_]+) = (.*)$`)
)

// A passage is a comment of the reference, with the table or keys that follow it.
// One with neither is a paragraph of the introduction.
type passage struct {
	prose    []string
	table    string
	settings []setting
}

type setting struct {
	key, value string
	isDefault  bool
}

func readPassages(reference string) []passage {
	var passages []passage
	var current passage
	var table string
	end := func() {
		if len(current.prose) > 0 || current.hasSubject() {
			passages = append(passages, current)
		}
		current = passage{}
	}
	for line := range strings.SplitSeq(reference, "\n") {
		header, key := tableLine.FindStringSubmatch(line), settingLine.FindStringSubmatch(line)
		switch {
		case line == "":
			end()
		case header != nil:
			table = header[1]
			current.table = table
			end()
		case key != nil:
			// A table that may be repeated does not exist by default.
			isDefault := key[1] == "" && !strings.HasPrefix(table, "[[")
			current.settings = append(current.settings, setting{key[2], key[3], isDefault})
		default:
			if current.hasSubject() {
				end()
			}
			current.prose = append(current.prose, strings.TrimLeft(line, "# "))
		}
	}
	end()
	return passages
}

func (p passage) hasSubject() bool { return p.table != "" || len(p.settings) > 0 }

const configPreamble = `.SH SYNOPSIS
/etc/sdproxy/sdproxy.toml
.SH EXAMPLE
To let the network on the interface lan find the printers on iot:
.PP
.RS
.nf
[[share]]
from = "iot"
to = "lan"
services = ["printers"]
.fi
.RE
.SH DESCRIPTION
The file is TOML. Each key below is shown with its default, or with a value marked as an example.
A table in double brackets may be repeated.
`

// configPage turns the reference into sdproxy.toml(5), with a section for each
// table and an entry for each group of keys.
func configPage(reference string) string {
	var page strings.Builder
	page.WriteString(pageHeader("sdproxy.toml", 5, "configuration of sdproxy") + configPreamble)
	introducing := true
	// The first passage is about the reference's own comment marks.
	for _, p := range readPassages(reference)[1:] {
		if introducing && p.hasSubject() {
			page.WriteString(".SH TOP-LEVEL KEYS\nThese come before any table.\n")
			introducing = false
		}
		switch {
		case p.table != "":
			fmt.Fprintf(&page, ".SH %s\n", p.table)
		case len(p.settings) > 0:
			writeSettings(&page, p.settings)
		default:
			page.WriteString(".PP\n")
		}
		fmt.Fprintf(&page, "\\&%s\n", roff(strings.Join(p.prose, " ")))
	}
	return page.String() + ".SH SEE ALSO\n.BR sdproxy (1),\n.BR sdproxy\\-check (1),\n.BR sdproxy\\-reference\\-config (1)\n"
}

func writeSettings(page *strings.Builder, settings []setting) {
	macro := ".TP"
	for _, s := range settings {
		note := ""
		if !s.isDefault {
			note = ` \fI(example)\fR`
		}
		fmt.Fprintf(page, "%s\n\\fB%s\\fR = %s%s\n", macro, s.key, roff(s.value), note)
		macro = ".TQ"
	}
}
