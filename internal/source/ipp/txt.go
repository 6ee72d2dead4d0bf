package ipp

import (
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

const (
	appleRaster = "image/urf"
	pwgRaster   = "image/pwg-raster" //nolint:gosec // no password
	anyFormat   = "application/octet-stream"
)

// clientFormats are those that clients print with, the most needed first.
var clientFormats = []string{
	appleRaster, pwgRaster, "application/pdf", "application/PCLm", "image/jpeg",
	"application/postscript", "image/png", "application/vnd.hp-PCL", "application/vnd.hp-PCLXL",
}

// urfEssentials begin the URF items without which no page can be rendered:
// version, resolutions, colour spaces, duplex mode, copies and qualities.
var urfEssentials = []string{"V", "RS", "W", "SRGB", "DM", "CP", "PQ", "ADOBERGB", "DEV"}

// queue describes p as it is reached through e. Keys come in order of need, so
// those that a client prints with always fit.
func (e endpoint) queue(p attributes, name, rp string) Queue {
	q := Queue{Name: label(name, ""), Type: "_" + e.scheme() + "._tcp", Port: e.port}
	isCUPS := p.cupsType() != 0

	var r record
	r.put("txtvers", "1")
	r.put("qtotal", "1")
	r.put("rp", rp)
	r.putKnown("air", e.authentication(p))
	r.putKnown("UUID", uuid(p))
	if e.secure || slices.Contains(p.keywords("uri-security-supported"), "tls") {
		r.put("TLS", "1.2") // IPP does not tell the version; CUPS always says this
	}
	r.putFlag("Color", p.is("color-supported", true))
	r.putFlag("Duplex", slices.ContainsFunc(p.keywords("sides-supported"), isTwoSided))
	if isCUPS {
		r.put("printer-type", fmt.Sprintf("0x%X", p.cupsType()&^(cupsDefault|cupsRejecting)|cupsRemote))
		q.Subtypes = append(q.Subtypes, "_cups")
	}

	pdl := r.putList("pdl", formats(p, isCUPS), formatRank)
	if hasFormat(pdl, pwgRaster) && describesRaster(p) {
		q.Subtypes = append(q.Subtypes, "_print")
	}
	if hasFormat(pdl, appleRaster) {
		if kept := r.putList("URF", p.urf(), urfRank); len(kept) > 0 {
			q.Subtypes = append(q.Subtypes, "_universal")
		}
	}

	if p.isCUPSQueue(rp) && p.cupsType()&cupsFax != 0 {
		q.Type, q.Subtypes = "_fax-"+e.scheme()+"._tcp", nil
		r.putFlag("Fax", true)
		r.put("rfo", rp)
	}

	r.putKnown("mopria-certified", cut(cleanName(p.text("mopria-certified")), 16))
	model := cleanName(p.text("printer-make-and-model"))
	if model != "" {
		r.putText("ty", model)
	}
	r.putText("note", p.text("printer-location"))
	r.putKnown("adminurl", e.adminURL(p))
	r.putList("kind", p.keywords("printer-kind"), func(string) int { return 0 })
	for _, feature := range []struct {
		key string
		bit uint32
	}{{"Copies", cupsCopies}, {"Collate", cupsCollate}, {"Staple", cupsStaple}, {"Punch", cupsPunch}, {"Bind", cupsBind}, {"Sort", cupsSort}} {
		if p.cupsType()&feature.bit != 0 {
			r.putFlag(feature.key, true)
		}
	}
	if model != "" {
		r.put("product", "("+model+")")
	}
	r.putKnown("usb_MFG", p.deviceID("MFG", "MANUFACTURER"))
	r.putKnown("usb_MDL", p.deviceID("MDL", "MODEL"))
	r.putKnown("usb_CMD", p.deviceID("CMD", "COMMAND SET"))
	q.TXT = r.strings
	return q
}

func isTwoSided(sides string) bool { return strings.HasPrefix(sides, "two-sided") }

// formats leaves out, as CUPS does, the type that names no format, and the
// dozens that a CUPS server converts but no client sends. Either stays if
// there is nothing else.
func formats(p attributes, isCUPS bool) []string {
	all := p.keywords("document-format-supported")
	useful := slices.DeleteFunc(slices.Clone(all), func(format string) bool {
		return strings.EqualFold(format, anyFormat) || isCUPS && !hasFormat(clientFormats, format)
	})
	if len(useful) == 0 {
		return all
	}
	return useful
}

func hasFormat(formats []string, format string) bool {
	return slices.ContainsFunc(formats, func(f string) bool { return strings.EqualFold(f, format) })
}

func formatRank(format string) int {
	return rank(clientFormats, func(f string) bool { return strings.EqualFold(f, format) })
}

func urfRank(item string) int {
	return rank(urfEssentials, func(prefix string) bool { return strings.HasPrefix(item, prefix) })
}

// rank returns the place of the first match, or the place after the last.
func rank(order []string, matches func(string) bool) int {
	if i := slices.IndexFunc(order, matches); i >= 0 {
		return i
	}
	return len(order)
}

// describesRaster reports whether p claims IPP Everywhere, or tells a client
// how to make PWG Raster for it.
func describesRaster(p attributes) bool {
	return slices.Contains(p.keywords("ipp-features-supported"), "ipp-everywhere") ||
		len(p["pwg-raster-document-resolution-supported"]) > 0 ||
		len(p.keywords("pwg-raster-document-type-supported")) > 0
}

func uuid(p attributes) string {
	id := strings.TrimPrefix(p.text("printer-uuid"), "urn:uuid:")
	if len(id) != 36 || strings.Trim(id, "0123456789abcdefABCDEF-") != "" {
		return ""
	}
	return id
}

// adminURL gives the printer's page under a name that clients can look up.
func (e endpoint) adminURL(p attributes) string {
	text := p.text("printer-more-info")
	u, err := url.Parse(text)
	if err != nil || text != cleanText(text) || u.Scheme != "http" && u.Scheme != "https" {
		return ""
	}
	if !isHostForNeighbours(u.Hostname()) {
		return text
	}
	host := HostLabel(e.host) + ".local"
	if u.Port() != "" {
		host += ":" + u.Port()
	}
	u.Host = host
	return u.String()
}

// isHostForNeighbours reports whether host works only on the printer's own link or machine.
func isHostForNeighbours(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil {
		return !addr.IsGlobalUnicast()
	}
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	return strings.HasSuffix(host, ".local") || !strings.Contains(host, ".")
}

// authentication returns the air key: what a client must have in order to print.
func (e endpoint) authentication(p attributes) string {
	// The methods run parallel to the URIs (RFC 8011 §5.4.2).
	methods := p.texts("uri-authentication-supported")
	ours := slices.IndexFunc(p.texts("printer-uri-supported"), func(uri string) bool {
		return strings.HasPrefix(uri, e.scheme()+"://")
	})
	var method string
	if i := max(ours, 0); i < len(methods) {
		method = methods[i]
	}
	required := p.keywords("auth-info-required")
	switch {
	case method == "negotiate" || slices.Contains(required, "negotiate"):
		return "negotiate"
	case method == "basic" || method == "digest" || slices.Contains(required, "password"):
		return "username,password"
	case method == "certificate" || method == "oauth":
		return method
	}
	return ""
}
