package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/sdproxy/sdproxy/wire"
)

const maxFileLen = 4 << 20

// An Error is one thing that is wrong with a configuration.
type Error struct {
	File string
	Line int    // 0 if it is on none
	Key  string // such as "link.domain"
	// Problem names the cause and, where it can, the remedy.
	Problem string
}

func (e *Error) Error() string {
	var parts []string
	if e.Line > 0 {
		parts = append(parts, fmt.Sprintf("%s:%d", e.File, e.Line))
	} else if e.File != "" {
		parts = append(parts, e.File)
	}
	if e.Key != "" {
		parts = append(parts, wire.Printable(e.Key))
	}
	return strings.Join(append(parts, e.Problem), ": ")
}

// Load reads and checks a file, with further links from the command line.
// With no file name it starts from the defaults.
func Load(file string, links ...Link) (*Config, error) { return Flags{Links: links}.Load(file) }

// Parse is [Load] for a file that has been read. It reports every problem that
// it finds, each as an [Error].
func Parse(file string, data []byte, links ...Link) (*Config, error) {
	return Flags{Links: links}.Parse(file, data)
}

// Flags are what the command line adds to a file.
type Flags struct {
	Links  []Link
	Shares []Share
	Joins  []Join
	// DNS, TLS and Status replace the keys of [Listen]. Status takes one address.
	DNS, TLS, Status *ListenFlag
}

// A ListenFlag is where to listen, whatever the file says.
type ListenFlag struct {
	// Origin names the flag or variable, for errors.
	Origin string
	// Addresses are empty to turn the listener off.
	Addresses []string
}

func (flags Flags) replaceListeners(listen *Listen, doc *document) {
	if flags.DNS != nil {
		listen.DNS, doc.flags["listen.dns"] = flags.DNS.Addresses, flags.DNS.Origin
	}
	if flags.TLS != nil {
		listen.TLS, doc.flags["listen.tls"] = flags.TLS.Addresses, flags.TLS.Origin
	}
	if flags.Status != nil {
		// The check refuses several, as it does in a file.
		listen.Status, doc.flags["listen.status"] = strings.Join(flags.Status.Addresses, " "), flags.Status.Origin
	}
}

// Load is the package's [Load], with the flags added.
func (flags Flags) Load(file string) (*Config, error) {
	if file == "" {
		return flags.Parse("", nil)
	}
	f, err := os.Open(file)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileLen+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	return flags.Parse(file, data)
}

// Parse is the package's [Parse], with the flags added.
func (flags Flags) Parse(file string, data []byte) (*Config, error) {
	if len(data) > maxFileLen {
		return nil, &Error{File: file, Problem: "larger than 4 MiB; is this the right file?"}
	}
	doc := &document{file: file, text: toUTF8(data), flags: map[string]string{}}
	if err := doc.checkEncoding(); err != nil {
		return nil, err
	}
	doc.index()
	c := Default()
	defaultDNS := c.Listen.DNS
	c.Listen.DNS = nil // to see whether the file sets it
	err := toml.NewDecoder(bytes.NewReader(doc.text)).DisallowUnknownFields().Decode(c)
	if err != nil {
		return nil, doc.explain(err)
	}
	c.Links = append(c.Links, flags.Links...)
	for _, s := range flags.Shares {
		doc.flags[fmt.Sprint("share.", len(c.Shares))] = "--share " + s.From + ":" + strings.Join(s.To, ",")
		c.Shares = append(c.Shares, s)
	}
	for _, j := range flags.Joins {
		at := fmt.Sprint("join.", len(c.Joins))
		doc.flags[at+".name"], doc.flags[at+".to"] = "--as", "--to"
		c.Joins = append(c.Joins, j)
	}
	if c.HasOnlyShares() || c.IsEmpty() {
		defaultDNS = []string{sharesAddress}
	}
	if c.Listen.DNS == nil {
		c.Listen.DNS = defaultDNS
	}
	flags.replaceListeners(&c.Listen, doc)
	c.resolvePaths(filepath.Dir(file))
	c.check(doc)
	if len(doc.problems) > 0 {
		return nil, errors.Join(doc.problems...)
	}
	return c, nil
}

// toUTF8 undoes what editors do to a file: UTF-16, a byte-order mark, and line
// ends of other systems.
func toUTF8(data []byte) []byte {
	var order binary.ByteOrder
	switch {
	case len(data) < 2 || len(data)%2 != 0:
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	}
	if order != nil {
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		data = []byte(string(utf16.Decode(units)))
	}
	data = bytes.TrimLeft(data, "\uFEFF")
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

func (d *document) checkEncoding() error {
	for i, line := range bytes.Split(d.text, []byte("\n")) {
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return &Error{File: d.file, Line: i + 1, Problem: "not UTF-8 text (a legacy code page?); save the file as UTF-8"}
		}
	}
	return nil
}

func (c *Config) resolvePaths(dir string) {
	paths := []*string{&c.StateDir, &c.TLS.Cert, &c.TLS.Key, &c.TLS.ClientCA, &c.DNSSEC.Key}
	for i := range c.Remotes {
		paths = append(paths, &c.Remotes[i].CA, &c.Remotes[i].Cert, &c.Remotes[i].Key)
	}
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(dir, *path)
		}
	}
}
