package main

import (
	"os"
	"strings"

	"github.com/sdproxy/sdproxy/config"
)

// An option is a flag for which an environment variable can stand in.
type option struct {
	flag, variable string
	// words divides what lies between the variable's semicolons.
	words func(string) []string
}

var (
	shareOption  = option{"share", "SDPROXY_SHARE", shareWords}
	linkOption   = option{"link", "SDPROXY_LINK", linkWords}
	dnsOption    = option{"listen-dns", "SDPROXY_LISTEN_DNS", listWords}
	tlsOption    = option{"listen-tls", "SDPROXY_LISTEN_TLS", listWords}
	statusOption = option{"listen-status", "SDPROXY_LISTEN_STATUS", listWords}
)

// values returns those given by flag or, with none, those of the variable.
func (o option) values(given []string) (origin string, values []string) {
	if len(given) > 0 {
		return "--" + o.flag, given
	}
	for entry := range strings.FieldsFuncSeq(os.Getenv(o.variable), func(r rune) bool { return r == ';' || r == '\n' }) {
		values = append(values, o.words(entry)...)
	}
	return o.variable, values
}

// listener returns nil if neither the flag nor the variable is set.
func (o option) listener(given []string) *config.ListenFlag {
	origin, addresses := o.values(given)
	switch {
	case len(addresses) == 0:
		return nil
	case len(addresses) == 1 && addresses[0] == "off":
		return &config.ListenFlag{Origin: origin, Addresses: []string{}}
	}
	return &config.ListenFlag{Origin: origin, Addresses: addresses}
}

func listWords(entry string) []string { return strings.Fields(strings.ReplaceAll(entry, ",", " ")) }

// shareWords keeps "printers, cast" together.
func shareWords(entry string) []string {
	return strings.Fields(strings.ReplaceAll(entry, ", ", ","))
}

// linkWords keeps one IFACE=DOMAIN whole, since a domain may have spaces.
func linkWords(entry string) []string {
	words := strings.Fields(entry)
	if strings.Count(entry, "=") == 1 && strings.Contains(words[0], "=") {
		return []string{strings.TrimSpace(entry)}
	}
	return listWords(entry)
}
