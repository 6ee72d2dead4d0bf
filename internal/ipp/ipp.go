// Package ipp asks a printer or a CUPS server what it is, and describes it as
// the DNS-SD services that it would announce (PWG 5100.14 §4.2).
package ipp

import (
	"context"
	"errors"
	"net/netip"
)

// Queue is one service instance.
type Queue struct {
	Name     string   // an unescaped instance label, unique within its Description
	Type     string   // "_ipp._tcp" or "_ipps._tcp"
	Subtypes []string // such as "_universal"
	Port     uint16
	TXT      []string // unescaped key=value strings
}

// Description is what a Target would announce.
type Description struct {
	// Addresses holds the address that answered. It is empty if a host name led
	// to a loopback address, which means nothing to a client.
	Addresses []netip.Addr
	Queues    []Queue
}

// Describe asks t. Its errors name the cause and are safe to print.
func Describe(_ context.Context, t Target) (Description, error) {
	if err := t.Check(); err != nil {
		return Description{}, err
	}
	return Description{}, errors.ErrUnsupported
}
