//go:build !linux

package arrival

import "net"

func interfaceOf(*net.TCPConn, bool) int { return 0 }
