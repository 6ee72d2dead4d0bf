package logging

import (
	"fmt"
	"io"
)

// maxJournalLine is well below journald's default LineMax of 48 KiB.
const maxJournalLine = 8000

// A journal is a stream to journald, which reads a priority from the start of each line.
type journal struct{ stream io.Writer }

func (j journal) send(s severity, line string) error {
	_, err := fmt.Fprintf(j.stream, "<%d>%s\n", s, shorten(line, maxJournalLine))
	return err
}

// ErrorPrefix returns what marks a line on w as an error, which is nothing unless w is the journal.
func ErrorPrefix(w io.Writer) string {
	if !isJournal(w) {
		return ""
	}
	return fmt.Sprintf("<%d>", severityError)
}
