package ssdp

import (
	"slices"
	"strconv"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// In a zone, the adverts that share a LOCATION are a service of each set that fits
// them; see [dnssd.DLNA]. Its SRV has the LOCATION's port, and names the service
// itself as the host, whose A record is the LOCATION's address.
//
// Its TXT has the device's name as fn, and then numbered lines: for each advert
// NT, USN and, unless they are those of the one before, its headers.

const (
	// maxTXT leaves room for a name in one PUSH (RFC 8765 §6.3.1).
	maxTXT = 15000
	// maxChunk leaves room for a key in one string (RFC 1035 §3.3).
	maxChunk = 245
)

// TXT returns the record for some adverts, and leaves out those that do not fit.
func TXT(name wire.Name, ttl uint32, friendlyName string, adverts []Advert) wire.Record {
	texts, size, number := []string{"fn=" + dnssd.Shorten(friendlyName, maxChunk)}, maxChunk, 0
	var former Headers
	for _, a := range adverts {
		lines := Headers{{"NT", a.Type}, {"USN", a.USN}}
		if !slices.Equal(a.Headers, former) {
			lines = append(lines, a.Headers...)
		}
		var added []string
		for _, line := range lines {
			number++
			added = append(added, chunks(strconv.Itoa(number), line.String())...)
		}
		size += len(strings.Join(added, " ")) + 1
		if size > maxTXT {
			break
		}
		texts, former = append(texts, added...), a.Headers
	}
	return wire.NewTXT(name, ttl, texts...)
}

// chunks continues a long line under the keys N.1, N.2 and so on.
func chunks(key, line string) (texts []string) {
	for i, chunk := range slices.Collect(slices.Chunk([]byte(line), maxChunk)) {
		if i == 0 {
			texts = append(texts, key+"="+string(chunk))
		} else {
			texts = append(texts, key+"."+strconv.Itoa(i)+"="+string(chunk))
		}
	}
	return texts
}

// Adverts undoes [TXT]. It returns none if a line is no header, as another proxy may have made it.
func Adverts(txt wire.Record) (adverts []Advert) {
	for _, line := range numberedLines(txt) {
		h, ok := parseHeader(line)
		switch {
		case ok && h.Name == "NT":
			adverts = append(adverts, Advert{Type: h.Value})
		case !ok || len(adverts) == 0:
			return nil
		case h.Name == "USN":
			adverts[len(adverts)-1].USN = h.Value
		default:
			last := &adverts[len(adverts)-1]
			last.Headers = append(last.Headers, h)
		}
	}
	for i := range adverts {
		if adverts[i].Headers == nil && i > 0 {
			adverts[i].Headers = adverts[i-1].Headers
		}
	}
	return slices.DeleteFunc(adverts, func(a Advert) bool { return a.Type == "" || a.USN == "" })
}

func numberedLines(txt wire.Record) (lines []string) {
	for _, text := range txt.Texts() {
		key, value, _ := strings.Cut(text, "=")
		number, _, isContinued := strings.Cut(key, ".")
		switch _, err := strconv.Atoi(number); {
		case err != nil:
		case isContinued && len(lines) > 0:
			lines[len(lines)-1] += value
		default:
			lines = append(lines, value)
		}
	}
	return lines
}
