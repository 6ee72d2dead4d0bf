// Package ipp asks a printer or a CUPS server what it is, and describes it as
// the DNS-SD services that it would announce (IPP Everywhere, as CUPS does it).
package ipp

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"net/url"
	"strings"

	"github.com/OpenPrinting/goipp"
)

// Queue is one service instance.
type Queue struct {
	Name     string   // an unescaped instance label, unique within its Description
	Type     string   // "_ipp._tcp" or "_ipps._tcp"; for a fax, "_fax-ipp._tcp" or "_fax-ipps._tcp"
	Subtypes []string // such as "_universal"
	Port     uint16
	TXT      []string // unescaped key=value strings
}

// Description is what a Target would announce.
type Description struct {
	// Addresses holds the address that answered. It is empty if a host name led
	// to a loopback address, which means nothing to a client.
	Addresses []netip.Addr
	// OnLoopback is set if it answered at a loopback address.
	OnLoopback bool
	Queues     []Queue
	// Omitted counts the printers in the reply that did not fit the target's Room.
	Omitted int
}

// Describe asks t, for at most 45 s. Its errors name the cause and are safe to
// print.
func Describe(ctx context.Context, t Target) (Description, error) {
	e, err := t.endpoint()
	if err != nil {
		return Description{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, totalTimeout)
	defer cancel()

	c := &client{endpoint: e, name: cleanName(t.Name), room: t.Room}
	var d Description
	if e.rp == "" {
		d.Queues, err = c.root(ctx)
	} else {
		d.Queues, err = c.printer(ctx)
	}
	if err != nil && c.peer.IsValid() {
		err = classify(err)
	}
	if err != nil {
		return Description{}, err
	}
	d.Omitted, d.OnLoopback = c.omitted, c.peer.IsLoopback()
	_, notAddress := netip.ParseAddr(e.host)
	if notAddress == nil || !c.peer.IsLoopback() {
		d.Addresses = []netip.Addr{c.peer}
	}
	return d, nil
}

// printer describes the one printer at the endpoint.
func (c *client) printer(ctx context.Context) ([]Queue, error) {
	printers, err := c.ask(ctx, goipp.OpGetPrinterAttributes, maxPrinterReply)
	switch {
	case err != nil:
		return nil, err
	case len(printers) == 0:
		return nil, errors.New("the reply describes no printer; check the uri's path (often /ipp/print)")
	case !printers[0].shared():
		return nil, failure{errors.New("the CUPS queue is not shared; run lpadmin -p QUEUE -o printer-is-shared=true on its server"), ErrWithdrawn}
	}
	return []Queue{c.queue(printers[0], cmp.Or(c.name, printers[0].printerName(c.rp), c.host), c.rp)}, nil
}

// root describes a CUPS server's shared queues, or else a printer at "/".
func (c *client) root(ctx context.Context) ([]Queue, error) {
	printers, listErr := c.ask(ctx, goipp.OpCupsGetPrinters, maxServerReply)
	if listErr == nil && len(printers) > 0 {
		return c.sharedQueues(printers)
	}
	if listErr == nil { // a server without queues, or a printer that says ok to anything
		queues, _ := c.printer(ctx)
		return queues, nil
	}
	if !isRefusal(listErr) && !errors.Is(listErr, errHungUp) {
		return nil, listErr
	}
	queues, err := c.printer(ctx)
	if !isRefusal(err) {
		return queues, err
	}
	switch {
	case errors.Is(listErr, ippStatus(goipp.StatusErrorNotFound)):
		return nil, nil // how cupsd says that it has no queues
	case isAny(listErr, ippStatus(goipp.StatusErrorOperationNotSupported), errHungUp):
		return nil, err
	}
	return nil, listErr
}

// sharedQueues picks what cupsd would announce. A stopped queue stays, since it
// holds its jobs. A queue without a usable path costs only itself.
func (c *client) sharedQueues(printers []attributes) ([]Queue, error) {
	var queues []Queue
	var ids []string
	var unusable error
	for _, p := range printers {
		if !p.shared() || p.cupsType()&(cupsRemote|cupsScanner) != 0 {
			continue
		}
		rp, err := queuePath(p)
		if err != nil {
			unusable = err
			continue
		}
		id := rp[strings.LastIndex(rp, "/")+1:]
		name := cmp.Or(p.queueName(), cleanName(id), c.host)
		queues = append(queues, c.queue(p, strings.TrimSpace(c.name+" "+name), rp))
		ids = append(ids, id)
	}
	if len(queues) == 0 {
		return nil, unusable
	}
	separate(queues, ids)
	return queues, nil
}

// queuePath returns a listed queue's rp. The host in its URI is ignored: a
// server cannot send clients elsewhere.
func queuePath(p attributes) (string, error) {
	if u, err := url.Parse(p.text("printer-uri-supported")); err == nil && u.Path != "" {
		return resourcePath(u)
	}
	name := p.text("printer-name")
	switch {
	case name == "":
		return "", errors.New("the server lists a queue with neither a URI nor a name; use a printer's own uri")
	case p.cupsType()&cupsClass != 0:
		return resourcePath(&url.URL{Path: "/classes/" + name})
	}
	return resourcePath(&url.URL{Path: "/printers/" + name})
}
