package ifwatch

import (
	"encoding/binary"
	"errors"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var errInterrupted = errors.New("they kept changing while they were read")

// dump returns one of the kernel's tables whole, or an error. Any entry may be
// missing from a table that changed while it was read, and the kernel marks that.
// Package net ignores the mark, and package netlink drops the last message, which
// may be the only one to bear it.
func dump(table uint16) ([]syscall.NetlinkMessage, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(fd) }()
	request := make([]byte, unix.SizeofNlMsghdr+unix.SizeofRtGenmsg) // for any family
	binary.NativeEndian.PutUint32(request, uint32(len(request)))
	binary.NativeEndian.PutUint16(request[4:], table)
	binary.NativeEndian.PutUint16(request[6:], unix.NLM_F_REQUEST|unix.NLM_F_DUMP)
	if err := unix.Sendto(fd, request, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return nil, err
	}
	buf := make([]byte, 64<<10)
	return collect(func() ([]syscall.NetlinkMessage, error) {
		n, _, err := unix.Recvfrom(fd, buf, 0)
		if err != nil {
			return nil, err
		}
		return syscall.ParseNetlinkMessage(slices.Clone(buf[:n]))
	})
}

// collect joins the parts of a dump.
func collect(next func() ([]syscall.NetlinkMessage, error)) (entries []syscall.NetlinkMessage, err error) {
	for {
		part, err := next()
		if err != nil && !errors.Is(err, unix.EINTR) {
			return nil, err
		}
		for _, m := range part {
			switch {
			case m.Header.Flags&unix.NLM_F_DUMP_INTR != 0:
				return nil, errInterrupted
			case m.Header.Type != unix.NLMSG_DONE && m.Header.Type != unix.NLMSG_ERROR:
				entries = append(entries, m)
			case len(m.Data) >= 4 && binary.NativeEndian.Uint32(m.Data) != 0:
				return nil, unix.Errno(-int32(binary.NativeEndian.Uint32(m.Data)))
			default:
				return entries, nil
			}
		}
	}
}

// untilWhole tries a dump again while it is interrupted, though not for ever.
func untilWhole(dump func(uint16) ([]syscall.NetlinkMessage, error), table uint16) (entries []syscall.NetlinkMessage, err error) {
	const tries, pause = 20, 2 * time.Millisecond
	for try := range tries {
		time.Sleep(time.Duration(try) * pause)
		entries, err = dump(table)
		if !errors.Is(err, errInterrupted) {
			break
		}
	}
	return entries, err
}
