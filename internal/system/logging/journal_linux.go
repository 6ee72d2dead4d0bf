package logging

import (
	"fmt"
	"io"
	"os"
	"syscall"
)

// isJournal compares w with JOURNAL_STREAM, since a process inherits the
// variable even if its output is redirected (systemd.exec(5)).
func isJournal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	if err != nil {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}
