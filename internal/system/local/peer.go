package local

import (
	"errors"
	"net"
	"os"
	"os/user"
	"runtime"
	"strconv"
)

// nobody is also what Linux reports for a user whom a user namespace does not map.
const nobody = 65534

// peerUser returns the user at the other end of conn.
func peerUser(conn *net.UnixConn) (uid uint32, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(fd uintptr) { uid, err = socketPeer(int(fd)) })
	return uid, errors.Join(err, controlErr)
}

// mayBeAnyone reports whether uid stands for all users outside our namespace.
func mayBeAnyone(uid uint32) bool { return uid == nobody && !seesAllUsers() }

func isRootOrSelf(uid uint32) bool {
	return !mayBeAnyone(uid) && (uid == 0 || uid == uint32(os.Geteuid()))
}

// isBelieved reports whether a proxy that runs as uid is this machine's. Any
// person can bind the sockets' names, and could then invent services.
func isBelieved(uid uint32) bool {
	return isRootOrSelf(uid) || !mayBeAnyone(uid) && isSystemAccount(uid)
}

func isSystemAccount(uid uint32) bool {
	// From systemd's dynamic users on, this takes in containers' "nonroot".
	const firstDynamic = 61184
	firstPerson := uint32(1000)
	if runtime.GOOS == "darwin" {
		firstPerson = 500
	}
	if uid < firstPerson || firstDynamic <= uid && uid <= nobody {
		return true
	}
	// OpenWrt numbers a package's account among those of people.
	account, err := user.Lookup("sdproxy")
	return err == nil && account.Uid == strconv.FormatUint(uint64(uid), 10)
}
