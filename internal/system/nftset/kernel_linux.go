package nftset

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// patience ends the wait for acknowledgements, which a failed commit does not all get.
const patience = 2 * time.Second

var families = map[string]nftables.TableFamily{"inet": nftables.TableFamilyINet, "ip": nftables.TableFamilyIPv4, "ip6": nftables.TableFamilyIPv6}

// A kernel is the way to one table. It opens its socket when it needs it.
type kernel struct {
	table     Table
	namespace int // a descriptor, or 0 for the process's own
	conn      *nftables.Conn
	socket    *netlink.Conn // conn's, for the requests that the library lacks
}

// ready precedes each exchange.
func (k *kernel) ready() error {
	if k.conn == nil {
		keep := func(socket *netlink.Conn) error {
			k.socket = socket
			_ = socket.SetOption(netlink.CapAcknowledge, true) // or else a refusal quotes the whole batch
			return nil
		}
		conn, err := nftables.New(nftables.AsLasting(), nftables.WithNetNSFd(k.namespace), nftables.WithSockOptions(keep))
		if err != nil {
			return err
		}
		k.conn = conn
	}
	return k.socket.SetDeadline(time.Now().Add(patience))
}

func (k *kernel) close() {
	if k.conn != nil {
		_ = k.conn.CloseLasting() // nothing is unsent
		k.conn, k.socket = nil, nil
	}
}

// failure returns the cause of err. It closes the socket unless the kernel has plainly
// said no, since replies that were not read would be taken for the next request's.
func (k *kernel) failure(err error) error {
	var errno unix.Errno
	if errors.As(err, &errno) {
		err = errno
	}
	if err != nil && errno != unix.ENOENT && errno != unix.EPERM {
		k.close()
	}
	return err
}

func (k *kernel) set(name Set) *nftables.Set {
	return &nftables.Set{Table: &nftables.Table{Family: families[k.table.Family], Name: k.table.Name}, Name: string(name), HasTimeout: true}
}

// headerLen is that of struct nfgenmsg.
const headerLen = 4

// ask sends a request about the table, whose name is the first attribute of each kind.
func (k *kernel) ask(kind netlink.HeaderType, flags netlink.HeaderFlags, more func(*netlink.AttributeEncoder)) ([]netlink.Message, error) {
	attributes := netlink.NewAttributeEncoder()
	attributes.String(unix.NFTA_TABLE_NAME, k.table.Name)
	if more != nil {
		more(attributes)
	}
	body, err := attributes.Encode()
	if err == nil {
		err = k.ready()
	}
	if err != nil {
		return nil, err
	}
	replies, err := k.socket.Execute(netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | kind, Flags: netlink.Request | flags},
		Data:   append([]byte{byte(families[k.table.Family]), unix.NFNETLINK_V0, 0, 0}, body...),
	})
	return replies, k.failure(err)
}

func (k *kernel) tableHandle() (uint64, error) {
	const handleAttribute = 4 // NFTA_TABLE_HANDLE
	replies, err := k.ask(unix.NFT_MSG_GETTABLE, 0, nil)
	if err != nil || len(replies) == 0 {
		return 0, err
	}
	attributes, err := netlink.UnmarshalAttributes(replies[0].Data[headerLen:])
	for _, a := range attributes {
		if a.Type == handleAttribute {
			return binary.BigEndian.Uint64(a.Data), nil
		}
	}
	return 0, err
}

func (k *kernel) has(name Set, element key) bool {
	_, err := k.ask(unix.NFT_MSG_GETSETELEM, 0, func(request *netlink.AttributeEncoder) {
		request.String(unix.NFTA_SET_ELEM_LIST_SET, string(name))
		request.Nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, func(list *netlink.AttributeEncoder) error {
			list.Nested(unix.NFTA_LIST_ELEM, func(item *netlink.AttributeEncoder) error {
				item.Nested(unix.NFTA_SET_ELEM_KEY, func(data *netlink.AttributeEncoder) error {
					data.Bytes(unix.NFTA_DATA_VALUE, element[:name.keyLen()])
					return nil
				})
				return nil
			})
			return nil
		})
	})
	return err == nil
}

// unused looks for the attribute by which a lookup names its set. The library
// would parse every expression, and fail at one that it does not know.
func (k *kernel) unused() ([]Set, error) {
	rules, err := k.ask(unix.NFT_MSG_GETRULE, netlink.Dump, nil)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(Sets(k.table.Family), func(name Set) bool {
		lookup := append(binary.NativeEndian.AppendUint16(nil, unix.NFTA_LOOKUP_SET), name+"\x00"...)
		return slices.ContainsFunc(rules, func(rule netlink.Message) bool { return bytes.Contains(rule.Data, lookup) })
	}), nil
}

// inspect fails unless the set is there as declared.
func (k *kernel) inspect(name Set) (*nftables.Set, error) {
	if err := k.ready(); err != nil {
		return nil, err
	}
	set, err := k.conn.GetSetByName(k.set(name).Table, string(name))
	switch {
	case err != nil:
		return nil, k.failure(err)
	case set.IsMap || set.KeyType.Name != name.keyType():
		return nil, unfitError("is not of the type " + name.keyType())
	case !set.HasTimeout:
		return nil, unfitError(`lacks "flags timeout"`)
	case set.Interval || set.Constant:
		return nil, unfitError("has the flag interval or constant")
	}
	return set, nil
}

func (k *kernel) isFit(name Set) bool {
	_, err := k.inspect(name)
	return err == nil
}

func (k *kernel) read(name Set) (size int, held []key, err error) {
	set, err := k.inspect(name)
	if err != nil {
		return 0, nil, err
	}
	_ = k.socket.SetDeadline(time.Time{}) // a listing always ends, and a long one takes a while
	elements, err := k.conn.GetSetElements(set)
	held = make([]key, len(elements))
	for i, e := range elements {
		copy(held[i][:], e.Key)
	}
	return int(set.Size), held, k.failure(err)
}

// replace is one transaction, so an element that is in both lists is never absent.
func (k *kernel) replace(name Set, remove, add []key, lifetime time.Duration) error {
	elements := func(keys []key, timeout time.Duration) []nftables.SetElement {
		all := make([]nftables.SetElement, len(keys))
		for i := range keys {
			all[i] = nftables.SetElement{Key: keys[i][:name.keyLen()], Timeout: timeout}
		}
		return all
	}
	return k.commit(func() (err error) {
		if len(remove) > 0 { // an empty list could mean all
			err = k.conn.SetDeleteElements(k.set(name), elements(remove, 0))
		}
		if len(add) > 0 && err == nil {
			err = k.conn.SetAddElements(k.set(name), elements(add, lifetime))
		}
		return err
	})
}

func (k *kernel) empty(name Set) error {
	return k.commit(func() error {
		k.conn.FlushSet(k.set(name))
		return nil
	})
}

func (k *kernel) commit(build func() error) error {
	err := k.ready()
	if err == nil {
		err = build()
	}
	if err == nil {
		err = k.conn.Flush()
	}
	if err != nil {
		k.close() // the library may have left acknowledgements unread
	}
	return k.failure(err)
}
