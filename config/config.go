// Package config reads and checks sdproxy's TOML file. [Reference] documents
// every key, and is where the defaults come from.
package config

import (
	_ "embed"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/pelletier/go-toml/v2"

	"github.com/sdproxy/sdproxy/wire"
)

//go:embed reference.toml
var reference string

// Reference returns a commented file with every key and its default.
func Reference() string { return reference }

// Config is a whole file.
type Config struct {
	Hostname         wire.Name    `toml:"hostname"`
	Addresses        []netip.Addr `toml:"addresses"`
	Mailbox          wire.Name    `toml:"mailbox"`
	StateDir         string       `toml:"state_dir"`
	Allow            []Network    `toml:"allow"`
	Deny             []Network    `toml:"deny"`
	TrustedResolvers []Network    `toml:"trusted_resolvers"`
	QueryWait        Duration     `toml:"query_wait"`
	ReconfirmWait    Duration     `toml:"reconfirm_wait"`
	LogLevel         string       `toml:"log_level"`
	AllowEmpty       bool         `toml:"allow_empty"`

	Listen      Listen      `toml:"listen"`
	TLS         TLS         `toml:"tls"`
	Push        Push        `toml:"push"`
	Limits      Limits      `toml:"limits"`
	DNSSEC      DNSSEC      `toml:"dnssec"`
	Enumeration Enumeration `toml:"enumeration"`
	Firewall    Firewall    `toml:"firewall"`

	Shares  []Share  `toml:"share"`
	Joins   []Join   `toml:"join"`
	Links   []Link   `toml:"link"`
	Merges  []Merge  `toml:"merge"`
	Remotes []Remote `toml:"remote"`
	Peers   []Peer   `toml:"peer"`
	Realms  []Realm  `toml:"realm"`

	Services []DeclaredService `toml:"service"`
	Printers []Printer         `toml:"printer"`
}

// Listen is the [listen] table.
type Listen struct {
	DNS         []string `toml:"dns"`
	TLS         []string `toml:"tls"`
	Status      string   `toml:"status"`
	StatusHosts []string `toml:"status_hosts"`
	Drafts      []Draft  `toml:"drafts"`
}

// Draft is a listener for a dialect from before the RFCs.
type Draft struct {
	Address string `toml:"address"`
	Dialect string `toml:"dialect"`
}

// TLS is the [tls] table.
type TLS struct {
	Cert     string `toml:"cert"`
	Key      string `toml:"key"`
	ClientCA string `toml:"client_ca"`
}

// Push is the [push] table.
type Push struct {
	Port              uint16   `toml:"port"`
	Priority          uint16   `toml:"priority"`
	Weight            uint16   `toml:"weight"`
	Keepalive         Duration `toml:"keepalive"`
	Inactivity        Duration `toml:"inactivity"`
	CollectiveRemoves bool     `toml:"collective_removes"`
	ConnectionClose   bool     `toml:"connection_close"`
	Advertise         bool     `toml:"advertise"`
}

// Limits is the [limits] table.
type Limits struct {
	Sessions             int `toml:"sessions"`
	SessionsPerAddress   int `toml:"sessions_per_address"`
	Handshakes           int `toml:"handshakes"`
	Subscriptions        int `toml:"subscriptions"`
	SubscriptionsTotal   int `toml:"subscriptions_total"`
	BacklogBytes         int `toml:"backlog_bytes"`
	Queries              int `toml:"queries"`
	Questions            int `toml:"questions"`
	QuestionsPerAddress  int `toml:"questions_per_address"`
	Reconfirms           int `toml:"reconfirms"`
	ReconfirmsPerSession int `toml:"reconfirms_per_session"`
	Records              int `toml:"records"`
	Bytes                int `toml:"bytes"`
	RecordsPerName       int `toml:"records_per_name"`
	BytesPerName         int `toml:"bytes_per_name"`
	QueryRate            int `toml:"query_rate"`
	PublicRate           int `toml:"public_rate"`
}

// DNSSEC is the [dnssec] table.
type DNSSEC struct {
	Enabled bool   `toml:"enabled"`
	Key     string `toml:"key"`
}

// Enumeration is the [enumeration] table.
type Enumeration struct {
	Domains []wire.Name `toml:"domains"`
	Subnets []Network   `toml:"subnets"`
	Browse  []wire.Name `toml:"browse"`
}

// Link is a [[link]] table. Its domains may hold "{interface}"; see [Link.For].
type Link struct {
	Interface            string    `toml:"interface"`
	Domain               wire.Name `toml:"domain"`
	HostDomain           wire.Name `toml:"host_domain"`
	Reverse              []Network `toml:"reverse"`
	KeepUnusable         bool      `toml:"keep_unusable"`
	DropTXTKeys          []string  `toml:"drop_txt_keys"`
	MulticastEnumeration bool      `toml:"multicast_enumeration"`
	Rules                []Rule    `toml:"rule"`
	Mirrors              []Mirror  `toml:"mirror"`
}

// Rule is a [[link.rule]] table, or the same under a remote, service or printer.
// A nil list was left out.
type Rule struct {
	Clients       []Network `toml:"clients"`
	Services      []Service `toml:"services"`
	DenyServices  []Service `toml:"deny_services"`
	Instances     []string  `toml:"instances"`
	DenyInstances []string  `toml:"deny_instances"`
	// Hosts are as in a [Mirror].
	Hosts []string `toml:"hosts"`
	// Devices are names, addresses, subnets or MACs. [Parse] gives each one spelling.
	Devices     []string `toml:"devices"`
	DenyDevices []string `toml:"deny_devices"`
}

// Mirror is a [[link.mirror]] table.
type Mirror struct {
	// From may be written as a link's interface. [Parse] puts its domain here.
	From     wire.Name `toml:"from"`
	Services []Service `toml:"services"`
	// Hosts are patterns for names in .local. [Parse] drops that suffix.
	Hosts []string `toml:"hosts"`
	// Suffix is added to every copy's name, as in "Printer (parents)" and nas-parents.local.
	Suffix string `toml:"suffix"`
}

// Merge is a [[merge]] table.
type Merge struct {
	Domain wire.Name   `toml:"domain"`
	From   []wire.Name `toml:"from"`
}

// Remote is a [[remote]] table.
type Remote struct {
	Domain     wire.Name `toml:"domain"`
	HostDomain wire.Name `toml:"host_domain"`
	Server     string    `toml:"server"`
	ServerName string    `toml:"server_name"`
	Resolver   string    `toml:"resolver"`
	CA         string    `toml:"ca"`
	Pin        string    `toml:"pin"`
	DANE       bool      `toml:"dane"`
	Insecure   bool      `toml:"insecure"`
	Cert       string    `toml:"cert"`
	Key        string    `toml:"key"`
	Grace      Duration  `toml:"grace"`
	Rules      []Rule    `toml:"rule"`
}

// Peer is a [[peer]] table.
type Peer struct {
	Hostname  wire.Name    `toml:"hostname"`
	Addresses []netip.Addr `toml:"addresses"`
	Port      uint16       `toml:"port"`
	Priority  uint16       `toml:"priority"`
	Weight    uint16       `toml:"weight"`
	Domains   []wire.Name  `toml:"domains"`
}

// Realm is a [[realm]] table.
type Realm struct {
	Networks []Network `toml:"networks"`
	Clients  []Network `toml:"clients"`
}

// IsEmpty reports whether c has nothing to serve.
func (c *Config) IsEmpty() bool {
	return len(c.Shares)+len(c.Joins)+len(c.Links)+len(c.Remotes)+len(c.Services)+len(c.Printers) == 0
}

// Default returns the configuration of an empty file. It lacks a link.
func Default() *Config {
	c := new(Config)
	if err := toml.Unmarshal([]byte(reference), c); err != nil {
		panic("config: the embedded reference is broken: " + err.Error())
	}
	c.Links, c.StateDir = nil, defaultStateDir()
	return c
}

func defaultStateDir() string {
	const system = "/var/lib/sdproxy"
	home, err := os.UserHomeDir()
	switch {
	case os.Getenv("STATE_DIRECTORY") != "": // from systemd
		return filepath.SplitList(os.Getenv("STATE_DIRECTORY"))[0]
	case os.Geteuid() == 0:
		return system
	case os.Getenv("XDG_STATE_HOME") != "":
		return filepath.Join(os.Getenv("XDG_STATE_HOME"), "sdproxy")
	case err == nil:
		return filepath.Join(home, ".local", "state", "sdproxy")
	}
	return system
}
