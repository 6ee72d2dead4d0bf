// Package nftset keeps the elements of four nftables sets in the user's own table.
// It creates nothing and touches no chain: the user's rules decide what the sets admit.
//
// Elements time out, so a proxy that dies leaves nothing open for long.
package nftset

import (
	"encoding/binary"
	"strings"

	"github.com/sdproxy/sdproxy/internal/opening"
)

// A Set is the name of one of the sets.
type Set string

// The sets.
const (
	Ports4   Set = "sdproxy_ports4"
	Ports6   Set = "sdproxy_ports6"
	Devices4 Set = "sdproxy_devices4"
	Devices6 Set = "sdproxy_devices6"
)

// Sets returns those that a table of the family inet, ip or ip6 needs.
func Sets(family string) []Set {
	switch family {
	case "ip":
		return []Set{Ports4, Devices4}
	case "ip6":
		return []Set{Ports6, Devices6}
	}
	return []Set{Ports4, Ports6, Devices4, Devices6}
}

func (s Set) isIPv6() bool   { return s == Ports6 || s == Devices6 }
func (s Set) hasPorts() bool { return s == Ports4 || s == Ports6 }

// Declaration returns the line that declares s in a table.
func (s Set) Declaration() string {
	return "set " + string(s) + " { type " + s.keyType() + "; flags timeout; }"
}

// Rule returns the rule that accepts what s admits.
func (s Set) Rule() string {
	return s.concatenate("iifname", "ip daddr", "ip6 daddr", "meta l4proto . th dport") + " @" + string(s) + " accept"
}

func (s Set) keyType() string {
	return s.concatenate("ifname", "ipv4_addr", "ipv6_addr", "inet_proto . inet_service")
}

func (s Set) concatenate(iface, ipv4, ipv6, port string) string {
	fields := []string{iface, ipv4}
	if s.isIPv6() {
		fields[1] = ipv6
	}
	if s.hasPorts() {
		fields = append(fields, port)
	}
	return strings.Join(fields, " . ")
}

// The kernel pads each field of a key to a whole number of registers.
const ifnameLen, registerLen = 16, 4

// A key is an element as the kernel has it, followed by zeros.
type key [ifnameLen + 16 + 2*registerLen]byte

func (s Set) keyLen() int {
	length := ifnameLen + 4
	if s.isIPv6() {
		length = ifnameLen + 16
	}
	if s.hasPorts() {
		length += 2 * registerLen
	}
	return length
}

func keyOf(o opening.Opening) (Set, key) {
	var k key
	addr := o.Addr.Unmap()
	copy(k[:ifnameLen], o.Interface)
	end := ifnameLen + copy(k[ifnameLen:], addr.AsSlice())
	ports, devices := Ports4, Devices4
	if addr.Is6() {
		ports, devices = Ports6, Devices6
	}
	if o.Protocol == 0 {
		return devices, k
	}
	k[end] = byte(o.Protocol)
	binary.BigEndian.PutUint16(k[end+registerLen:], o.Port)
	return ports, k
}

// A Table is where the sets are. The zero Table is none.
type Table struct{ Family, Name string }

func (t Table) String() string { return t.Family + " " + t.Name }
