package upnp

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/ssdp"
)

// steadyHeaders keep their first value. Devices word them differently from one
// message to the next, and mean nothing by it.
var steadyHeaders = []string{"CACHE-CONTROL", "SERVER", "USER-AGENT", "X-USER-AGENT", "TIMESTAMP", "EXPIRES", "S"}

// An advert has the headers of its last announcement and its last response together.
type advert struct {
	ssdp.Advert
	last         map[ssdp.Kind]ssdp.Headers
	missedRounds int
}

// merge changes a header only if it differs from the last message of its kind, so a
// device whose announcements and responses disagree causes no stream of changes.
func (a *advert) merge(kind ssdp.Kind, headers ssdp.Headers) {
	headers = headers.Without("NEXTBOOTID.UPNP.ORG") // only ssdp:update has it
	for i, h := range headers {                      // or each would keep its whole message in memory
		headers[i] = ssdp.Header{Name: strings.Clone(h.Name), Value: strings.Clone(h.Value)}
	}
	former, merged := a.last[kind], slices.Clone(a.Headers)
	a.last[kind], a.missedRounds = headers, 0
	for _, h := range headers {
		value, i := headers.Get(h.Name), indexOf(merged, h.Name)
		switch {
		case i < 0:
			merged = append(merged, h)
		case slices.Contains(steadyHeaders, strings.ToUpper(h.Name)):
		case !strings.EqualFold(value, merged[i].Value) && !strings.EqualFold(value, former.Get(h.Name)):
			merged[i].Value = value
		}
	}
	a.Headers = slices.DeleteFunc(merged, func(h ssdp.Header) bool {
		return indexOf(a.last[ssdp.Alive], h.Name) < 0 && indexOf(a.last[ssdp.Response], h.Name) < 0
	})
}

// edition changes when the device has restarted or been reconfigured.
func (a *advert) edition() [2]string {
	return [2]string{a.Headers.Get("BOOTID.UPNP.ORG"), a.Headers.Get("CONFIGID.UPNP.ORG")}
}

func (a *advert) size() int {
	return len(a.Type) + len(a.USN) + sizeOf(a.last[ssdp.Alive]) + sizeOf(a.last[ssdp.Response])
}

func sizeOf(headers ssdp.Headers) (size int) {
	for _, h := range headers {
		size += len(h.Name) + len(h.Value) + len(": \r\n")
	}
	return size
}

func indexOf(headers ssdp.Headers, name string) int {
	return slices.IndexFunc(headers, func(h ssdp.Header) bool { return strings.EqualFold(h.Name, name) })
}

// saysWhatItIs is false for the adverts that every device has, a gateway too.
func (a *advert) saysWhatItIs() bool {
	t := strings.ToLower(a.Type)
	return t != "upnp:rootdevice" && !strings.HasPrefix(t, "uuid:")
}

func typeIn(usn string) string {
	if _, ssdpType, _ := strings.Cut(usn, "::"); ssdpType != "" {
		return ssdpType
	}
	return usn
}
