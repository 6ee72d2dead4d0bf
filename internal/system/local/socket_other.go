//go:build !linux

package local

import (
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/sdproxy/sdproxy/config"
)

func (s socket) address(at place) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: filepath.Join(at.stateDir, at.instance, string(s)+".sock")}
}

// instances returns the places of the processes beside the proxy.
func instances() (places []place) {
	for _, dir := range stateDirs() {
		sockets, _ := filepath.Glob(httpSocket.address(place{dir, "*"}).Name)
		for _, file := range sockets {
			if at := (place{dir, filepath.Base(filepath.Dir(file))}); !slices.Contains(places, at) {
				places = append(places, at)
			}
		}
	}
	return places
}

func (s socket) listen(at place) (*net.UnixListener, error) {
	address := s.address(at)
	if err := os.MkdirAll(filepath.Dir(address.Name), 0o700); err != nil {
		return nil, err
	}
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
