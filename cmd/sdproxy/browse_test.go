package main

import (
	"strings"
	"testing"

	"github.com/sdproxy/sdproxy/internal/dnssd"
)

func TestBrowseTakesSets(t *testing.T) {
	for set, want := range map[string]string{"all": dnssd.TypesPrefix, "home-assistant": "_home-assistant._tcp", "web": "_http._tcp _https._tcp"} {
		types, domains, err := parseBrowseArgs([]string{set, "iot.home.arpa"})
		if err != nil || strings.Join(types, " ") != want || len(domains) != 1 {
			t.Errorf("%s: %q in %v, %v", set, types, domains, err)
		}
	}
}
