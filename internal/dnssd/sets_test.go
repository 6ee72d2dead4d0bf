package dnssd

import (
	"slices"
	"strings"
	"testing"
)

func TestEverySet(t *testing.T) {
	want := map[string]string{
		"all":           AllTypes,
		"printers":      "_ipp._tcp _ipps._tcp _printer._tcp _pdl-datastream._tcp",
		"scanners":      "_uscan._tcp _uscans._tcp _scanner._tcp",
		"airplay":       "_airplay._tcp _raop._tcp",
		"cast":          "_googlecast._tcp _googlezone._tcp",
		"homekit":       "_hap._tcp _hap._udp",
		"matter":        "_matter._tcp _matterc._udp _matterd._udp",
		"esphome":       "_esphomelib._tcp",
		"homeassistant": "_home-assistant._tcp",
		"sonos":         "_sonos._tcp",
		"spotify":       "_spotify-connect._tcp",
		"files":         "_smb._tcp _afpovertcp._tcp _nfs._tcp _webdav._tcp _webdavs._tcp _adisk._tcp _device-info._tcp",
		"ssh":           "_ssh._tcp _sftp-ssh._tcp",
		"web":           "_http._tcp _https._tcp",
		"upnp":          "_ssdp-dlna._tcp _ssdp-dial._tcp _ssdp-roku._tcp _ssdp-sonos._tcp _ssdp-other._tcp",
		"dlna":          DLNA,
		"dial":          DIAL,
		"roku":          Roku,
		"sonos-upnp":    Sonos,
	}
	if len(SetNames()) != len(want) {
		t.Errorf("the sets are %q", SetNames())
	}
	for name, types := range want {
		if got, err := Expand(name); err != nil || strings.Join(got, " ") != types || slices.ContainsFunc(got, StaysOnLink) {
			t.Errorf("%s is %q, %v", name, got, err)
		}
	}
	for alias, name := range map[string]string{
		"ALL": "all", "ESPHome": "esphome", "home-assistant": "homeassistant", "Home Assistant": "homeassistant", "chromecast": "cast",
		"spotify-connect": "spotify", "timemachine": "files", "time-machine": "files", "file-sharing": "files",
	} {
		if got, err := Expand(alias); err != nil || strings.Join(got, " ") != want[name] {
			t.Errorf("%s is %q, %v", alias, got, err)
		}
	}
}

func TestExpandTellsATypeFromAMistake(t *testing.T) {
	if got, err := Expand("_Home-Assistant._TCP.local."); err != nil || !slices.Equal(got, []string{"_home-assistant._tcp"}) {
		t.Errorf("got %q, %v", got, err)
	}
	for _, mistake := range []string{"", "*", "ipp", "_ssh", "_ipp._sctp"} {
		if _, err := Expand(mistake); err == nil || !strings.Contains(err.Error(), "all, cast, dial") {
			t.Errorf("%q: %v", mistake, err)
		}
	}
}

func TestStaysOnLink(t *testing.T) {
	for serviceType, want := range map[string]bool{"_sleep-proxy._udp": true, "_trel._udp": true, "_meshcop._udp": false, "_companion-link._tcp": false} {
		if StaysOnLink(serviceType) != want {
			t.Errorf("%s: want %v", serviceType, want)
		}
	}
}
