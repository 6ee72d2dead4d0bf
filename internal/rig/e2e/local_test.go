//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/sdproxy/sdproxy/internal/rig/testnet"
)

const noListeners = "[listen]\ndns = []\ntls = [\"127.0.0.1:0\"]\nstatus = \"\"\n"

func TestCommandsNeedNoFlagsBesideShares(t *testing.T) {
	h := newHome(t)
	h.router.Plug("guest", "192.168.30.1/24")
	h.device()
	serve := h.router.Start("env", "STATE_DIRECTORY="+h.router.Dir, binary(t), "serve", "--share", "iot:lan", "--share", "iot:guest=printers")
	serve.Expect(`"message":"ready"`)

	if out := h.router.Run(binary(t), "browse", "--once"); strings.Count(out, "+ Office") != 1 {
		t.Errorf("the printer is not listed once:\n%s", out)
	}
	h.router.Start(binary(t), "watch", list, "PTR").Expect("add .*Office")
	expectContains(t, h.router.Run(binary(t), "reconfirm", "Office."+list, "SRV"), "reconfirm Office")
	expectContains(t, h.router.Run(binary(t), "doctor"), "iot.home.arpa", "Every step works")

	out, _ := h.router.Try(binary(t), "doctor", "--resolver", "127.0.0.1:8766")
	expectContains(t, out, "FAIL  resolver", "Client Subnet", "share to lo")
}

func TestCommandsFindAProxyThatHidesFromItsMachine(t *testing.T) {
	h := newHome(t)
	h.device()
	config := "allow = [\"lan\"]\n" + noListeners + iotLink + "[[link.rule]]\nclients = [\"lan\"]\nservices = [\"_ssh._tcp\"]\n" +
		"[[merge]]\ndomain = \"all.home.arpa\"\nfrom = [\"iot.home.arpa\"]\n"
	first := startProxy(h.router, config)
	if out := h.router.Run(binary(t), "browse", "--once"); strings.Count(out, "+ Office") != 1 {
		t.Errorf("the printer is not listed once:\n%s", out)
	}
	expectContains(t, h.router.Run(binary(t), "browse", "--once", "all.home.arpa"), "+ Office")
	expectContains(t, h.router.Run(binary(t), "health"), "ready")

	second := startProxy(h.router, config)
	expectContains(t, second.Output(), "is another one running?")
	first.Stop(syscall.SIGTERM)
	testnet.Eventually(t, "the second proxy is found", func() bool {
		_, err := h.router.Try(binary(t), "health")
		return err == nil
	})
}

func TestLocalSocketsCheckTheUser(t *testing.T) {
	h := newHome(t)
	testnet.Need(t, "setpriv")
	h.device()
	dir, err := os.MkdirTemp("", "sdproxy-users") // which, unlike a test's, other users may enter
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	program := filepath.Join(dir, "sdproxy")
	h.router.Run("cp", binary(t), program)
	h.router.Run("chmod", "755", dir, program)
	asPerson := func(args ...string) []string {
		return append([]string{"--reuid=4321", "--regid=4321", "--clear-groups", "--pdeathsig=keep", program}, args...)
	}

	p := startProxy(h.router, iotLink)
	expectContains(t, h.router.Run("setpriv", asPerson("browse", "--once")...), "+ Office")
	p.reload(noListeners + iotLink)
	out, _ := h.router.Try("setpriv", asPerson("browse", "--once")...)
	expectContains(t, out, "admits only root")
	p.Stop(syscall.SIGTERM)

	file := filepath.Join(dir, "sdproxy.toml")
	h.router.Run("install", "-m", "644", h.router.File("person.toml", "[listen]\ndns = [\"127.0.0.1:0\"]\ntls = []\n"+iotLink), file)
	h.router.Start("setpriv", asPerson("serve", "--config", file)...).Expect(`"message":"ready"`)
	expectContains(t, h.router.Run("setpriv", asPerson("browse", "--once")...), "+ Office")
	out, _ = h.router.Try(binary(t), "browse", "--once")
	expectContains(t, out, "another person (user 4321)")
}
