package local

import (
	"bytes"
	"errors"
	"io/fs"
	"net"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const namePrefix = "@sdproxy/"

// address is abstract. There is one such name for each network namespace, so it
// can be reached from a jail or a container that shares the machine's network.
func (s socket) address(at place) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: path.Join(namePrefix, at.instance, string(s))}
}

func (s socket) listen(at place) (*net.UnixListener, error) {
	return net.ListenUnix("unix", s.address(at))
}

// instances returns the places of the processes beside the proxy, in order.
func instances() []place {
	table, _ := os.ReadFile("/proc/net/unix") // without it, only the proxy is found
	return instancesIn(string(table))
}

// instancesIn reads a table that has a socket's name again for each connection.
func instancesIn(table string) (places []place) {
	for line := range strings.Lines(table) {
		_, name, _ := strings.Cut(line, " "+namePrefix)
		if instance, isOurs := strings.CutSuffix(name, "/"+string(httpSocket)+"\n"); isOurs && instance != "" {
			places = append(places, place{instance: instance})
		}
	}
	slices.SortFunc(places, func(a, b place) int { return strings.Compare(a.instance, b.instance) })
	return slices.Compact(places)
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
