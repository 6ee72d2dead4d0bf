//go:build linux

package main

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/OpenPrinting/goipp"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/wire"
)

const (
	neighbourOnIoT = "192.168.20.66"
	// burstsPerSecond is how often a busy device sends its changes.
	burstsPerSecond = 10
	// serviceRecords are the PTR, SRV and TXT with which [simnet.Service] begins.
	serviceRecords = 3
)

func (h *home) addDevice() *testnet.Host {
	return h.host("neighbour").Plug("iot", neighbourOnIoT+"/24")
}

// gadgetServices returns services of one host, without the records that they have in common.
func gadgetServices(serviceType string, first, count int) (records []wire.Record) {
	for i := range count {
		records = append(records, simnet.Service(fmt.Sprint("Gadget", first+i), serviceType, "gadget")[:serviceRecords]...)
	}
	return records
}

// gadgetHost returns what gadgetServices leaves out.
func gadgetHost(serviceType string) []wire.Record {
	return simnet.Service("Gadget", serviceType, "gadget", neighbourOnIoT)[serviceRecords:]
}

// replaceServices gives each service a second between its announcement and its goodbye.
func replaceServices(h *home) func() string {
	const services, perBurst = 500, 500 / burstsPerSecond
	host, live := gadgetHost("_ipp._tcp"), gadgetServices("_ipp._tcp", 0, services)
	device := simnet.NewDevice(h.addDevice().Multicast("iot"), simnet.Quirks{}, slices.Concat(host, live)...)
	device.Announce()
	bursts := h.repeat(burstsPerSecond, func(i int) error {
		added := gadgetServices("_ipp._tcp", services+i*perBurst, perBurst)
		device.Goodbye(live[:len(added)]...)
		live = slices.Concat(live[len(added):], added)
		device.Set(slices.Concat(host, live)...)
		device.Announce(added...)
		return nil
	})
	return func() string { return fmt.Sprint(bursts.Load()*perBurst, " replacements") }
}

func changeTexts(h *home) func() string {
	const services, perBurst = 800, 800 / burstsPerSecond
	host, live := gadgetHost("_hap._tcp"), gadgetServices("_hap._tcp", 0, services)
	device := simnet.NewDevice(h.addDevice().Multicast("iot"), simnet.Quirks{}, slices.Concat(host, live)...)
	device.Announce()
	lan := h.clients.Multicast("lan")
	sent := count(lan, routerAddress)
	h.browse(lan, "_hap._tcp.local.")
	bursts := h.repeat(burstsPerSecond, func(i int) error {
		var changed []wire.Record
		for j := range perBurst {
			service := (i*perBurst + j) % services
			txt := &live[(service+1)*serviceRecords-1]
			*txt = wire.NewTXT(txt.Name, txt.TTL, "md=Example Sensor", fmt.Sprint("s#=", i))
			changed = append(changed, *txt)
		}
		device.Set(slices.Concat(host, live)...)
		device.Announce(changed...)
		return nil
	})
	return func() string {
		return fmt.Sprintf("%d changes, and %d kB multicast on lan,", bursts.Load()*perBurst, sent.bytes.Load()/1000)
	}
}

// serveBothLinks defends the same names on both links, as any responder with two legs does.
func serveBothLinks(h *home) func() string {
	const services = 16
	serviceType := func(i int) string { return fmt.Sprintf("_service%d._tcp", i) }
	host := h.addDevice().Plug("lan", neighbourOnLAN+"/24")
	for link, address := range map[string]string{"iot": neighbourOnIoT, "lan": neighbourOnLAN} {
		var records []wire.Record
		for i := range services {
			records = append(records, simnet.Service("Server", serviceType(i), "server", address)...)
		}
		simnet.NewDevice(host.Multicast(link), simnet.Quirks{}, records...).Announce()
	}
	lan := h.clients.Multicast("lan")
	sent := count(lan, neighbourOnLAN)
	for i := range services {
		h.browse(lan, serviceType(i)+".local.")
	}
	return func() string { return fmt.Sprint(sent.packets.Load(), " packets from it on lan") }
}

const cupsConfig = `[[printer]]
domain = "far.home.arpa"
uri = "ipp://` + neighbourOnIoT + `/"
[[share]]
from = "far.home.arpa"
to = "lan"
`

// declareQueues adds the server by a reload, so that its copies come during the samples.
func declareQueues(h *home) func() string {
	reply, err := listOfQueues(9999).EncodeBytes()
	h.check(err)
	var requests atomic.Int64
	h.serveIPP(h.addDevice(), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", goipp.ContentType)
		_, _ = w.Write(reply) // the proxy may hang up on so much
	}))
	sent := count(h.clients.Multicast("lan"), routerAddress)
	h.writeConfig(cupsConfig)
	h.proxy.Signal(syscall.SIGHUP)
	testnet.Eventually(h, "the proxy asks for the queues", func() bool { return requests.Load() > 0 })
	return func() string {
		return fmt.Sprintf("%d IPP requests, and %d kB multicast on lan,", requests.Load(), sent.bytes.Load()/1000)
	}
}

// listOfQueues is a reply to CUPS-Get-Printers.
func listOfQueues(queues int) *goipp.Message {
	groups := goipp.Groups{{Tag: goipp.TagOperationGroup, Attrs: replyPreamble}}
	for i := range queues {
		attributes := printerAttributes(fmt.Sprint("Queue", i))
		attributes.Add(goipp.MakeAttribute("printer-name", goipp.TagName, goipp.String(fmt.Sprint("queue", i))))
		groups.Add(goipp.Group{Tag: goipp.TagPrinterGroup, Attrs: attributes})
	}
	return &goipp.Message{Version: goipp.DefaultVersion, Code: goipp.Code(goipp.StatusOk), RequestID: 1, Groups: groups}
}
