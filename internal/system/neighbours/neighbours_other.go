//go:build !linux

package neighbours

import (
	"context"
	"net"
	"net/netip"
)

func find(context.Context, string, []netip.Addr) map[netip.Addr]net.HardwareAddr { return nil }
