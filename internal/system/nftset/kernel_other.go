//go:build !linux

package nftset

import (
	"errors"
	"time"
)

var errUnsupported = errors.New("only Linux has it")

type kernel struct {
	table     Table
	namespace int
}

func (*kernel) close()                                         {}
func (*kernel) tableHandle() (uint64, error)                   { return 0, errUnsupported }
func (*kernel) isFit(Set) bool                                 { return false }
func (*kernel) has(Set, key) bool                              { return false }
func (*kernel) read(Set) (int, []key, error)                   { return 0, nil, errUnsupported }
func (*kernel) replace(Set, []key, []key, time.Duration) error { return errUnsupported }
func (*kernel) empty(Set) error                                { return errUnsupported }
func (*kernel) unused() ([]Set, error)                         { return nil, errUnsupported }
