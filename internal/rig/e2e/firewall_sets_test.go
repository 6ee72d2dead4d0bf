//go:build linux

package e2e

import (
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
	"github.com/sdproxy/sdproxy/internal/system/nftset"
)

func TestTheSetsFollowTheProxysLife(t *testing.T) {
	const (
		config  = "[firewall]\ntable = \"inet home\"\n" + doctorShare
		opening = config + "open = \"ports\"\n"
		element = `"lan" . 192.168.20.9 . tcp . 631`
		missing = "there is no nftables table inet home"
	)
	h := newHome(t)
	testnet.Need(t, "nft")
	load := func(rule string) {
		rules := "flush ruleset\ntable inet home {\n"
		for _, set := range nftset.Sets("inet") {
			rules += set.Declaration() + "\n"
		}
		h.router.Run("nft", "-f", h.router.File("home.nft", rules+"chain forward {\n"+rule+"\n}\n}\n"))
	}
	isOpen := func() bool { return strings.Contains(h.router.Run("nft", "list ruleset"), element) }
	h.device()
	p := startProxy(h.router, opening)
	expectContains(t, p.get("/api/v1/problems"), missing, "sdproxy firewall-config")
	diagnose(t, h.router).broken(missing, "iot has Office")
	if n := strings.Count(p.Output(), missing); n != 1 {
		t.Errorf("the log has the problem %d times", n)
	}

	load("")
	testnet.Eventually(t, "the late table is filled", func() bool {
		return strings.Contains(p.get("/metrics"), `sdproxy_firewall_elements{set="sdproxy_ports4"} 1`)
	})
	diagnose(t, h.router).healthy("no rule in the table inet home uses sdproxy_ports4")
	load(nftset.Ports4.Rule())
	testnet.Eventually(t, "it is back after a flush", isOpen)
	diagnose(t, h.router).healthy("keeps its sets in the table inet home; elements now: 1")

	p.reload(config)
	if isOpen() {
		t.Error("it outlasts open")
	}
	p.reload(opening)
	testnet.Eventually(t, "it is back with open", isOpen)
	p.stopCleanly(syscall.SIGUSR2)
	if !isOpen() {
		t.Error("it does not outlast a handover")
	}
	startProxy(h.router, opening).stopCleanly(syscall.SIGTERM)
	if isOpen() {
		t.Error("it outlasts SIGTERM")
	}
}
