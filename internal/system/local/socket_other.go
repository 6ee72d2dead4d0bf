//go:build !linux

package local

import (
	"net"
	"os"
	"path/filepath"

	"github.com/sdproxy/sdproxy/config"
)

func (s socket) address(stateDir string) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: filepath.Join(stateDir, string(s)+".sock")}
}

func (s socket) listen(stateDir string) (*net.UnixListener, error) {
	if err := os.MkdirAll(stateDir, 0o700); err != nil {
		return nil, err
	}
	address := s.address(stateDir)
	if conn, err := net.DialUnix("unix", nil, address); err == nil {
		_ = conn.Close()
	} else {
		_ = os.Remove(address.Name) // left by a proxy that was killed
	}
	listener, err := net.ListenUnix("unix", address)
	if err == nil {
		_ = os.Chmod(address.Name, 0o666) // each peer is checked; failing, fewer get that far
	}
	return listener, err
}

// stateDirs returns where to look for a proxy.
func stateDirs() (dirs []string) {
	if cfg, err := config.Load("/etc/sdproxy/sdproxy.toml"); err == nil {
		dirs = append(dirs, cfg.StateDir)
	}
	return append(dirs, config.Default().StateDir, "/var/lib/sdproxy")
}

func seesAllUsers() bool { return true }
