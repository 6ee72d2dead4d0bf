package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"strings"
	"unicode"

	"github.com/sdproxy/sdproxy/internal/dnssd"
	"github.com/sdproxy/sdproxy/wire"
)

// JoinedDomain holds the domains of other proxies, so that they clash with none here.
var JoinedDomain = wire.MustName("joined.home.arpa")

// PrivatePrefix begins the name of the interface of a join that is for this machine only.
const PrivatePrefix = "sdp-"

// Join is a [[join]] table. A nil list was left out.
type Join struct {
	Invitation Invitation `toml:"invitation"`
	// Name is the copies' suffix. [Parse] makes one from the invitation's host if there is none.
	Name string `toml:"name"`
	// To is empty for this machine only.
	To Interfaces `toml:"to"`
	// KeepNames is nil if it was left out.
	KeepNames *bool `toml:"keep_names"`

	// The filters are as in a [Share].
	Services      []Service `toml:"services"`
	DenyServices  []Service `toml:"deny_services"`
	Instances     []string  `toml:"instances"`
	DenyInstances []string  `toml:"deny_instances"`
	Hosts         []string  `toml:"hosts"`
	Devices       []string  `toml:"devices"`
	DenyDevices   []string  `toml:"deny_devices"`
}

// IsLocal reports whether the join is for this machine only.
func (j Join) IsLocal() bool { return len(j.To) == 0 }

// Targets returns To, or else the private interface that the proxy makes for the join.
func (j Join) Targets() Interfaces {
	if !j.IsLocal() {
		return j.To
	}
	const room = 15 - len(PrivatePrefix) // an interface's name has at most 15 bytes
	name := j.label()
	if len(name) > room || strings.ContainsFunc(name, func(c rune) bool { return c > unicode.MaxASCII }) {
		name = fmt.Sprintf("%x", sha256.Sum256([]byte(name)))[:8]
	}
	return Interfaces{PrivatePrefix + name}
}

// label is the same for two names that would give a host the same suffix.
func (j Join) label() string { return strings.ReplaceAll(dnssd.Fold(j.Name), " ", "-") }

// Domain merges all that the other proxy offers.
func (j Join) Domain() wire.Name {
	domain, _ := JoinedDomain.Child(j.label()) // a name that is too long is reported
	return domain
}

// Remote returns how the other proxy is reached.
func (j Join) Remote() Remote {
	return Remote{Domain: j.Domain(), Server: j.Invitation.Server, Pin: j.Invitation.Pin}
}

// Share returns who sees what of the other proxy's devices.
func (j Join) Share() Share {
	s := Share{
		From: j.Name, FromDomain: j.Domain(), To: j.Targets(), Services: j.Services, DenyServices: j.DenyServices,
		Instances: j.Instances, DenyInstances: j.DenyInstances, Hosts: j.Hosts, Devices: j.Devices, DenyDevices: j.DenyDevices,
	}
	keepsNames := j.IsLocal()
	if j.KeepNames != nil {
		keepsNames = *j.KeepNames
	}
	if !keepsNames {
		s.Suffix = j.Name
	}
	return s
}

func (c *Config) checkJoins(d domains) {
	named := map[string]bool{}
	for i := range c.Joins {
		j, at := &c.Joins[i], fmt.Sprint("join.", i)
		if j.Invitation.Server == "" {
			d.report(at+".invitation", `is missing; "sdproxy invite INTERFACE" prints one on the other machine`)
			continue
		}
		j.Name = cmp.Or(j.Name, j.Invitation.defaultName())
		d.checkSuffix(at+".name", j.Name)
		if named[j.label()] {
			d.report(at+".name", "two joins are called %q; give each its own name", j.Name)
		}
		named[j.label()] = true
		for domain := range d.owners {
			if domain.Within(j.Domain()) && !j.Domain().IsRoot() {
				d.report(at+".name", "%q needs the domain %q, which is in use; choose another name", j.Name, j.Domain())
				break
			}
		}
		if j.To != nil && len(j.To) == 0 {
			d.report(at+".to", `is empty; name the interfaces that may see it, like ["lan"], or remove the key for this machine only`)
		}
		for _, target := range j.To {
			if err := checkTarget(target, domainSet{}); err != nil {
				d.report(at+".to", "%v", err)
			}
		}
		j.Hosts = d.parseHosts(at+".hosts", j.Hosts)
		j.Devices = d.parseDevices(at+".devices", j.Devices)
		j.DenyDevices = d.parseDevices(at+".deny_devices", j.DenyDevices)
	}
}
