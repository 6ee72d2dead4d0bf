//go:build linux

package testnet

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/sdproxy/sdproxy/internal/ssdp"
)

// SSDP returns a socket on one of the host's interfaces, which closes with the test.
func (h *Host) SSDP(link string, local netip.AddrPort) (conn *ssdp.Conn) {
	h.T.Helper()
	err := h.Inside(func() error {
		iface, err := net.InterfaceByName(link)
		if err == nil {
			conn, err = ssdp.Listen(*iface, local)
		}
		return err
	})
	if err != nil {
		h.T.Fatalf("%v", err)
	}
	h.T.Cleanup(conn.Close)
	return conn
}

// A Heard is an SSDP message and its sender.
type Heard struct {
	ssdp.Message
	From netip.AddrPort
}

// HearSSDP passes on each message until conn closes.
func HearSSDP(conn *ssdp.Conn, hear func(Heard)) {
	for buf := make([]byte, ssdp.MaxMessage); ; {
		data, from, err := conn.Receive(buf)
		if err != nil {
			return
		}
		if m, err := ssdp.Parse(data); err == nil {
			hear(Heard{m, from})
		}
	}
}

// An SSDPLog has all that a socket has received.
type SSDPLog struct {
	*ssdp.Conn
	mu    sync.Mutex
	heard []Heard
}

// LogSSDP is [Host.SSDP] for a socket that is read in the background.
func (h *Host) LogSSDP(link string, local netip.AddrPort) *SSDPLog {
	h.T.Helper()
	l := &SSDPLog{Conn: h.SSDP(link, local)}
	go HearSSDP(l.Conn, func(m Heard) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.heard = append(l.heard, m)
	})
	return l
}

// Of returns the messages of a kind so far.
func (l *SSDPLog) Of(kind ssdp.Kind) (heard []Heard) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, m := range l.heard {
		if m.Kind == kind {
			heard = append(heard, m)
		}
	}
	return heard
}

// A UPnPDevice is a mock that answers searches and serves a description, and YouTube by DIAL.
type UPnPDevice struct {
	// Name is its friendlyName, and begins its UUIDs.
	Name string
	// At is where its description is.
	At string
	// Types are those of the root device and the embedded ones, each of which has a UUID.
	Types []string
	// MaxAge is in seconds.
	MaxAge int

	conn *ssdp.Conn
}

// Run starts d on one of a host's interfaces, and announces it.
func (d UPnPDevice) Run(h *Host, link string) *UPnPDevice {
	h.T.Helper()
	var listener net.Listener
	err := h.Inside(func() (err error) {
		listener, err = net.Listen("tcp4", d.At)
		return err
	})
	if err != nil {
		h.T.Fatalf("%v", err)
	}
	server := &http.Server{Handler: http.HandlerFunc(d.describe), ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	h.T.Cleanup(func() { _ = server.Close() })

	d.conn = h.SSDP(link, ssdp.Group)
	go HearSSDP(d.conn, func(m Heard) {
		for _, a := range d.Adverts() {
			if m.Kind == ssdp.Search && a.Answers(m.Type()) {
				d.send(a.Response(m.Type()), m.From)
			}
		}
	})
	d.Announce()
	return &d
}

// Adverts returns upnp:rootdevice, and then each UUID and its type.
func (d *UPnPDevice) Adverts() []ssdp.Advert {
	headers := ssdp.Headers{
		{Name: "CACHE-CONTROL", Value: fmt.Sprint("max-age=", d.MaxAge)},
		{Name: "LOCATION", Value: "http://" + d.At + "/description.xml"},
		{Name: "SERVER", Value: "Linux/6 UPnP/1.0 mock/1"},
	}
	adverts := []ssdp.Advert{{Type: "upnp:rootdevice", USN: "uuid:" + d.Name + "-0::upnp:rootdevice", Headers: headers}}
	for i, deviceType := range d.Types {
		uuid := fmt.Sprint("uuid:", d.Name, "-", i)
		adverts = append(adverts, ssdp.Advert{Type: uuid, USN: uuid, Headers: headers}, ssdp.Advert{Type: deviceType, USN: uuid + "::" + deviceType, Headers: headers})
	}
	return adverts
}

// Announce sends each alive once.
func (d *UPnPDevice) Announce() {
	for _, a := range d.Adverts() {
		d.send(a.Alive(), ssdp.Group)
	}
}

// Unplug makes it deaf to searches, without a byebye.
func (d *UPnPDevice) Unplug() { d.conn.Close() }

func (d *UPnPDevice) send(data []byte, to netip.AddrPort) {
	_ = d.conn.Send(data, netip.MustParseAddrPort(d.At).Addr(), to) // the test may have ended
}

func (d *UPnPDevice) describe(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/xml")
	w.Header().Set("Application-URL", "http://"+d.At+"/apps")
	if strings.HasPrefix(r.URL.Path, "/apps/") {
		_, _ = fmt.Fprint(w, `<service xmlns="urn:dial-multiscreen-org:schemas:dial"><name>YouTube</name><state>stopped</state></service>`)
		return
	}
	_, _ = fmt.Fprintf(w, `<?xml version="1.0"?><root xmlns="urn:schemas-upnp-org:device-1-0"><device><deviceType>%s</deviceType>`+
		`<friendlyName>%s</friendlyName><modelName>Mock</modelName><UDN>uuid:%[2]s-0</UDN></device></root>`, d.Types[0], d.Name)
}
