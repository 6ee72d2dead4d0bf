package ifwatch

import (
	"encoding/binary"
	"errors"
	"net"
	"reflect"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

func TestOnlyAWholeDumpIsUsed(t *testing.T) {
	type parts = []syscall.NetlinkMessage
	message := func(kind, flags uint16, code int32) syscall.NetlinkMessage {
		return syscall.NetlinkMessage{Header: syscall.NlMsghdr{Type: kind, Flags: flags}, Data: binary.NativeEndian.AppendUint32(nil, uint32(code))}
	}
	entry, done := message(unix.RTM_NEWADDR, 0, 0), message(unix.NLMSG_DONE, 0, 0)
	whole, marked := parts{entry, entry, done}, parts{message(unix.RTM_NEWADDR, unix.NLM_F_DUMP_INTR, 0), done}
	for name, test := range map[string]struct {
		first, later parts
		entries      int
		err          error
	}{
		"whole":           {whole, nil, 2, nil},
		"a marked entry":  {marked, whole, 2, nil},
		"a marked end":    {parts{entry, message(unix.NLMSG_DONE, unix.NLM_F_DUMP_INTR, 0)}, whole, 2, nil},
		"always marked":   {marked, marked, 0, errInterrupted},
		"ending in error": {parts{entry, message(unix.NLMSG_DONE, 0, -int32(unix.ENOMEM))}, whole, 0, unix.ENOMEM},
	} {
		synctest.Test(t, func(t *testing.T) {
			reply := test.first
			entries, err := untilWhole(func(uint16) (parts, error) {
				defer func() { reply = test.later }()
				return collect(func() (parts, error) { return reply, nil })
			}, unix.RTM_GETADDR)
			if len(entries) != test.entries || !errors.Is(err, test.err) {
				t.Errorf("%s: %d entries, %v", name, len(entries), err)
			}
		})
	}
}

func TestInterfacesAreThoseOfPackageNet(t *testing.T) {
	got, err := interfaces()
	want, wantErr := net.Interfaces()
	if err != nil || wantErr != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v; want %v, %v", got, err, want, wantErr)
	}
}

func TestAnInterfaceWithUnknownStatisticsIsListed(t *testing.T) {
	attributes, err := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.IFLA_IFNAME, Data: []byte("lan\x00")}, {Type: unix.IFLA_STATS64, Data: make([]byte, 400)},
	})
	got := parseInterfaces([]syscall.NetlinkMessage{{Data: append(make([]byte, unix.SizeofIfInfomsg), attributes...)}})
	if err != nil || len(got) != 1 || got[0].Name != "lan" {
		t.Errorf("got %v, %v", got, err)
	}
}
