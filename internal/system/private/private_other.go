//go:build !linux

package private

import (
	"errors"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

var errUnsupported = errors.New("only Linux can show a join to this machine alone; name a network to show it to, with --to or the key to")

// An Interface cannot be made on this system.
type Interface struct{}

// Make says what to do instead.
func Make(string) (*Interface, error) { return nil, errUnsupported }

// Restore fails as [Make] does.
func (*Interface) Restore([]ifwatch.Interface) error { return errUnsupported }

// Close has nothing to remove.
func (*Interface) Close() {}
