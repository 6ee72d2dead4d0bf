//go:build !linux

package logging

import "io"

func isJournal(io.Writer) bool { return false }
