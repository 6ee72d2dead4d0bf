//go:build !linux

package doctor

import (
	"errors"
	"net/netip"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

func tryInput(ifwatch.Interface, netip.Addr, netip.AddrPort) error {
	return errors.New("that takes Linux")
}
