// Package route asks the kernel which way a packet would go. It sends none.
package route

import (
	"errors"
	"net/netip"
	"slices"
	"syscall"
)

// ErrNone means that there is no route, or one that discards.
var ErrNone = errors.New("no route")

// To returns the name of the interface through which addr is reached.
func To(addr netip.Addr) (iface string, err error) {
	iface, err = lookUp(addr.Unmap())
	// The last two are how Linux reports "prohibit" and "blackhole".
	refusals := []error{syscall.ENETUNREACH, syscall.EHOSTUNREACH, syscall.EACCES, syscall.EINVAL}
	if slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) }) {
		return "", ErrNone
	}
	return iface, err
}
