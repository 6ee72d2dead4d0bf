package ipp

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/OpenPrinting/goipp"
)

func TestAPrinterIsListedAsItWouldAnnounceItself(t *testing.T) {
	const names = "printer-info=Mono - 30 pages a minute\nprinter-dns-sd-name=Acme 9 MFP\n"
	const raster = names + "document-format-supported=image/urf\n"
	for _, c := range []struct{ path, printer, want string }{
		{"/ipp/print", names + "printer-name=a", "{Acme 9 MFP _ipp._tcp"},
		{"/ipp/print", names + "printer-type=0x40004", "{Acme 9 MFP _ipp._tcp"},
		{"/printers/a", names + "printer-type=0x4", "{Mono - 30 pages a minute _ipp._tcp"},
		{"/", names + "printer-name=a", "{Mono - 30 pages a minute _ipp._tcp"},
		{"/", raster + "urf-supported=W8\nprinter-name=a\nprinter-type=0x40004", " _fax-ipp._tcp [] "},
		{"/printers/a", names + "printer-type=0x40004", " Fax=T rfo=printers/a "},
		{"/ipp/print", raster + "printer-device-id=MFG:Acme;URF:W8,RS600;", " URF=W8,RS600 "},
		{"/ipp/print", raster + "urf-supported=none\nprinter-device-id=MFG:Acme; urf: W8", "[_universal]"},
		{"/ipp/print", raster + "urf-supported=SRGB24\nprinter-device-id=URF:W8;", " URF=SRGB24 "},
		{"/ipp/print", "printer-more-info=http://ACME9.Local.:80/a?b#c", "adminurl=http://printer-127-0-0-1.local:80/a?b#c"},
		{"/ipp/print", "printer-more-info=https://localhost/", "adminurl=https://printer-127-0-0-1.local/"},
		{"/ipp/print", "printer-more-info=http://[fe80::9]:631/", "adminurl=http://printer-127-0-0-1.local:631/"},
		{"/ipp/print", "printer-more-info=http://help.example/a.local", "adminurl=http://help.example/a.local"},
	} {
		if got := fmt.Sprint(describe(t, serve(t, always(reply(0, c.printer)), c.path))); !strings.Contains(got, c.want) {
			t.Errorf("got %s, want %q", got, c.want)
		}
	}
}

func TestAPrinterThatOnlyWorksWithIPP11(t *testing.T) {
	for _, path := range []string{"/ipp/print", "/"} {
		for _, toIPP20 := range [][]byte{reply(0), reply(0, "printer-state=0x3"), reply(goipp.StatusErrorInternal), nil} {
			queues := describe(t, serve(t, mock(func(m goipp.Message) []byte {
				if m.Version != goipp.MakeVersion(1, 1) || goipp.Op(m.Code) == goipp.OpCupsGetPrinters && toIPP20 != nil {
					return toIPP20
				}
				return reply(0, "printer-name=Hall")
			}), path))
			if len(queues) != 1 {
				t.Errorf("at %s, after %q: got %v", path, toIPP20, queues)
			}
		}
	}
}

func TestWhatAFailureSaysOfThePrinter(t *testing.T) {
	status := func(code int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
	}
	for want, c := range map[string]struct {
		printer http.HandlerFunc
		kind    error
	}{
		"busy":        {always(reply(goipp.StatusErrorBusy)), ErrUnready},
		"503":         {status(http.StatusServiceUnavailable), ErrUnready},
		"cut short":   {always(nil), ErrUnready},
		"ServerAlias": {status(http.StatusBadRequest), ErrUnready},
		"not-found":   {always(reply(goipp.StatusErrorNotFound)), ErrWithdrawn},
		"not shared":  {always(reply(0, "printer-is-shared=false")), ErrWithdrawn},
	} {
		_, err := Describe(t.Context(), serve(t, c.printer, "/ipp/print"))
		if !errors.Is(err, c.kind) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q and %v", err, want, c.kind)
		}
	}
}

// expectCUPSReads has ipptool, if it is installed, confirm that a mock passes for a printer.
func expectCUPSReads(t *testing.T, target Target) {
	t.Helper()
	if _, err := exec.LookPath("ipptool"); err != nil {
		return
	}
	cmd := exec.CommandContext(t.Context(), "ipptool", "-t", target.URI, "/dev/stdin")
	cmd.Env = append(cmd.Environ(), "HOME="+t.TempDir())
	cmd.Stdin = strings.NewReader("{ OPERATION Get-Printer-Attributes VERSION 2.0 REQUEST-ID 1 GROUP operation ATTR uri printer-uri $uri DISPLAY printer-info }")
	if out, err := cmd.CombinedOutput(); err != nil || !bytes.Contains(out, []byte("Hall")) {
		t.Errorf("ipptool gave %v: %s", err, out)
	}
}

func TestOldTLS(t *testing.T) {
	key, err := rsa.GenerateKey(rand.Reader, 1024)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(0x7a7b7c7d)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	negative := bytes.Replace(der, []byte{0x7a, 0x7b, 0x7c, 0x7d}, []byte{0xfa, 0x7b, 0x7c, 0x7d}, 1)
	only := func(suite uint16) *tls.Config {
		return &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{suite}}
	}
	for name, config := range map[string]*tls.Config{
		"RSA key exchange": only(tls.TLS_RSA_WITH_AES_128_GCM_SHA256),
		"3DES":             only(tls.TLS_RSA_WITH_3DES_EDE_CBC_SHA),
		"TLS 1.0":          {MaxVersion: tls.VersionTLS10},
		"negative serial":  {Certificates: []tls.Certificate{{Certificate: [][]byte{negative}, PrivateKey: key}}},
		"SHA-1": {MaxVersion: tls.VersionTLS12, Certificates: []tls.Certificate{{
			Certificate: [][]byte{der}, PrivateKey: key, SupportedSignatureAlgorithms: []tls.SignatureScheme{tls.PKCS1WithSHA1},
		}}},
		"upset by later versions": {GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if slices.Max(hello.SupportedVersions) > tls.VersionTLS10 {
				return nil, io.EOF
			}
			return nil, nil
		}},
	} {
		t.Run(name, func(t *testing.T) {
			config.MinVersion = tls.VersionTLS10
			if config.Certificates == nil {
				config.Certificates = []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}}
			}
			s := httptest.NewUnstartedServer(always(reply(0, "printer-info=Hall")))
			s.Listener, s.Config.ErrorLog = tls.NewListener(s.Listener, config), log.New(io.Discard, "", 0)
			s.Start()
			defer s.Close()
			target := Target{URI: "ipps://" + s.Listener.Addr().String() + "/ipp/print"}
			describe(t, target)
			if name == "RSA key exchange" {
				expectCUPSReads(t, target)
			}
			target.Pin = strings.Repeat("00", 32)
			if _, err := Describe(t.Context(), target); !errors.Is(err, ErrWithdrawn) {
				t.Errorf("a wrong pin gave %v", err)
			}
		})
	}
}
