package main

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/sdproxy/sdproxy/internal/rig/simnet"
	"github.com/sdproxy/sdproxy/wire"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"sdproxy": func() {
		defaultConfigFile = "default.toml" // the script's own, and never the machine's
		os.Exit(run())
	}})
}

func TestCommands(t *testing.T) { testscript.Run(t, testscript.Params{Dir: "testdata"}) }

func TestReconfirmReadsWhatWatchPrints(t *testing.T) {
	for _, r := range simnet.Records(
		`a. 0 PTR Room\0322\.1\032\\\032Caf\195\169\027._ipp._tcp.z.`, `a. 0 SRV 0 0 631 h\032\208\191.z.`,
		`a. 0 TXT "a b" "c=\"\001"`, "a. 0 AAAA fd00::1", `a. 0 TYPE65280 \# 1 ff`,
	) {
		var line strings.Builder
		var printed recordJSON
		if err := errors.Join(printChange(&line, wire.Change{Record: r}, true), json.Unmarshal([]byte(line.String()), &printed)); err != nil {
			t.Fatal(err)
		}
		q, _ := parseQuestion(printed.Name.String(), printed.Type)
		if got, err := parseRecord(q, []string{printed.Data}); err != nil || got != r {
			t.Errorf("%s came back as %v, %v", line.String(), got, err)
		}
	}
}

func TestErrorsNameTheRemedy(t *testing.T) {
	for name, hinted := range map[string]bool{`Room 2.1._ipp._tcp.z`: true, `Room 2\.1._ipp._tcp.z`: false, "a.b.z": false} {
		if err := nothingToReconfirm(wire.Question{Name: wire.MustName(name)}); strings.Contains(err.Error(), "backslash") != hinted {
			t.Errorf("%s: %v", name, err)
		}
	}
	server, _ := simnet.TLS(t)
	err := explain(&tls.CertificateVerificationError{Err: server.Certificates[0].Leaf.VerifyHostname("192.0.2.1")})
	if !strings.Contains(err.Error(), `--server-name "proxy.example"`) {
		t.Error(err)
	}
}
