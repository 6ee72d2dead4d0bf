package local

import (
	"bytes"
	"errors"
	"io/fs"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// address is abstract. There is one such name for each network namespace, so it
// can be reached from a jail or a container that shares the machine's network.
func (s socket) address(string) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: "@sdproxy/" + string(s)}
}

func (s socket) listen(stateDir string) (*net.UnixListener, error) {
	return net.ListenUnix("unix", s.address(stateDir))
}

// stateDirs returns where to look for a proxy, which here is one place.
func stateDirs() []string { return []string{""} }

func socketPeer(fd int) (uint32, error) {
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return peer.Uid, nil
}

// seesAllUsers reports whether our user namespace maps every user.
func seesAllUsers() bool {
	mapping, err := os.ReadFile("/proc/self/uid_map")
	if errors.Is(err, fs.ErrNotExist) {
		_, err := os.Stat("/proc/self")
		return err == nil // the kernel has no user namespaces
	}
	return bytes.Contains(mapping, []byte(" 4294967295"))
}
