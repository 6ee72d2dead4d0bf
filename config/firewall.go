package config

import (
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

// The values of [Share.Open].
const (
	OpenNone    = "none"
	OpenPorts   = "ports"
	OpenDevices = "devices"
)

// Firewall is the [firewall] table.
type Firewall struct {
	// Table is the family and name of an nftables table, such as "inet home".
	Table string `toml:"table"`
}

// FamilyAndName takes Table apart. Both are safe to write into a ruleset.
func (f Firewall) FamilyAndName() (family, name string) {
	family, name, _ = strings.Cut(f.Table, " ")
	return family, name
}

// Opens reports whether the share has the firewall opened.
func (s Share) Opens() bool { return s.Open == OpenPorts || s.Open == OpenDevices }

// OpensFirewall reports whether any share does.
func (c *Config) OpensFirewall() bool { return slices.ContainsFunc(c.Shares, Share.Opens) }

func (c *Config) checkOpen(d *document, path string, s Share) {
	switch {
	case !s.Opens() && s.Open != "" && s.Open != OpenNone:
		d.report(path, "%q is not one of %s, %s, %s", s.Open, OpenNone, OpenPorts, OpenDevices)
	case s.Opens() && c.Firewall.Table == "":
		d.report(path, `needs your nftables table; add [firewall] with a line like table = "inet home"`)
	}
}

func (c *Config) checkFirewall(d *document) {
	if c.Firewall.Table == "" {
		return
	}
	c.Firewall.Table = strings.Join(strings.Fields(c.Firewall.Table), " ")
	family, name := c.Firewall.FamilyAndName()
	if !slices.Contains([]string{"inet", "ip", "ip6"}, family) || !isTableName(name) {
		d.report("firewall.table", `%q is not a table; write inet, ip or ip6 and then its name, like "inet home", as "nft list tables" does`, c.Firewall.Table)
	}
}

// isTableName admits what nft reads without quotes.
func isTableName(name string) bool {
	const maxLen, first = 255, "abcdefghijklmnopqrstuvwxyz_"
	folded := dnssd.Fold(name)
	return name != "" && len(name) <= maxLen && strings.Contains(first, folded[:1]) && strings.Trim(folded, first+"0123456789./-") == ""
}
