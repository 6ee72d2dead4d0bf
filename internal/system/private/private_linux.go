package private

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"

	"github.com/jsimonetti/rtnetlink/v2"
	"golang.org/x/sys/unix"

	"github.com/sdproxy/sdproxy/internal/system/ifwatch"
)

const tunDevice = "/dev/net/tun"

// An Interface is a TAP device, which the kernel removes with the process
// however that ends. Multicast loopback carries its packets.
type Interface struct {
	name string
	tap  *os.File
}

// Make returns an interface that is up and has an IPv4 address.
func Make(name string) (*Interface, error) {
	i := &Interface{name: name}
	if err := i.create(); err != nil {
		return nil, explain(name, err)
	}
	return i, nil
}

// Restore undoes what another program has done to the interface, as ifaces show it.
func (i *Interface) Restore(ifaces []ifwatch.Interface) error {
	now, exists := i.among(ifaces)
	if exists {
		return explain(i.name, configure(now, ifaces))
	}
	i.Close()
	return explain(i.name, i.create())
}

// Close removes the interface.
func (i *Interface) Close() { _ = i.tap.Close() }

func (i *Interface) among(ifaces []ifwatch.Interface) (ifwatch.Interface, bool) {
	at := slices.IndexFunc(ifaces, func(iface ifwatch.Interface) bool { return iface.Name == i.name && iface.Index != 0 })
	if at < 0 {
		return ifwatch.Interface{}, false
	}
	return ifaces[at], true
}

func (i *Interface) create() error {
	tap, err := openTAP(i.name)
	if err != nil {
		return err
	}
	i.tap = tap
	go func() { _, _ = io.Copy(io.Discard, tap) }() // or the kernel would queue all that is sent
	ifaces, err := ifwatch.List()
	if err == nil {
		made, _ := i.among(ifaces)
		err = configure(made, ifaces)
	}
	if err != nil {
		i.Close()
	}
	return err
}

func openTAP(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	fd, err := unix.Open(tunDevice, unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", tunDevice, err)
	}
	err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	if err == nil {
		// As it is then no Ethernet, network managers leave it alone. It also gets
		// no IPv6 address, with which Avahi would list each service twice.
		err = unix.IoctlSetInt(fd, unix.TUNSETLINK, unix.ARPHRD_VOID)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), tunDevice), nil
}

// configure gives iface what it lacks.
func configure(iface ifwatch.Interface, ifaces []ifwatch.Interface) error {
	if iface.IsUp() && len(iface.Addrs) > 0 {
		return nil
	}
	conn, err := rtnetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	if len(iface.Addrs) == 0 {
		address, err := freeAddress(iface.Index, ifaces)
		if err != nil {
			return err
		}
		// A lone address brings no route, and one of this scope is never the
		// source of a packet on another interface.
		ip := net.IP(address.AsSlice())
		err = conn.Address.New(&rtnetlink.AddressMessage{
			Family: unix.AF_INET, PrefixLength: 32, Scope: unix.RT_SCOPE_LINK, Index: uint32(iface.Index),
			Attributes: &rtnetlink.AddressAttributes{Address: ip, Local: ip},
		})
		if err != nil {
			return err
		}
	}
	return conn.Link.Set(&rtnetlink.LinkMessage{Index: uint32(iface.Index), Flags: unix.IFF_UP, Change: unix.IFF_UP})
}

// explain adds the remedy to an error.
func explain(name string, err error) error {
	const orTo = ", or name a network to show the join to, with --to or the key to"
	var remedy string
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EBUSY):
		remedy = "; if a join of that name is running, stop it, or give this one another with --as or the key name"
	case errors.Is(err, os.ErrPermission):
		remedy = "; run as root, or grant CAP_NET_ADMIN and " + tunDevice + ` ("sudo sdproxy-grant join" does, for Debian's service)` + orTo
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ENODEV):
		remedy = "; load the module tun, or give the service or container that device and CAP_NET_ADMIN" + orTo
	}
	return fmt.Errorf("make the interface %s, which shows a join to this machine: %w%s", name, err, remedy)
}
