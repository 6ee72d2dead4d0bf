package daemon

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"github.com/rs/zerolog"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/plan"
	"github.com/sdproxy/sdproxy/internal/publish/dnssec"
	"github.com/sdproxy/sdproxy/internal/system/certs"
	"github.com/sdproxy/sdproxy/pushclient"
)

// keys is what a configuration has for TLS and DNSSEC. Any part may be nil.
type keys struct {
	cert      *certs.Source
	tls       *tls.Config
	clientCAs *x509.CertPool
	signer    *dnssec.Signer
}

func loadKeys(cfg *config.Config, p *plan.Plan, log zerolog.Logger) (k *keys, err error) {
	k = new(keys)
	if cfg.DNSSEC.Enabled {
		k.signer, err = LoadSigner(cfg)
		if err != nil {
			return nil, err
		}
	}
	if cfg.TLS.ClientCA != "" { // even with no listener, as sessions outlive theirs
		k.clientCAs, err = certs.ReadPool(cfg.TLS.ClientCA)
		if err != nil {
			return nil, fmt.Errorf("load tls.client_ca: %w", err)
		}
	}
	if len(cfg.Listen.TLS)+len(cfg.Listen.Drafts) == 0 {
		return k, nil
	}
	k.cert, err = LoadCertificate(cfg, p, log)
	if err != nil {
		return nil, err
	}
	k.tls = &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return k.cert.Get(), nil },
		// Sessions are long, and a ticket would not outlive the restart that ends them.
		SessionTicketsDisabled: true,
		// A PUSH is of use only whole, so small first records would only cost writes.
		DynamicRecordSizingDisabled: true,
	}
	if k.clientCAs != nil {
		k.tls.ClientAuth, k.tls.ClientCAs = tls.RequireAndVerifyClientCert, k.clientCAs
	}
	return k, nil
}

// verifyClient judges a client's certificates as a new handshake would.
func (k *keys) verifyClient(chain []*x509.Certificate) error {
	if k.clientCAs == nil {
		return nil
	}
	if len(chain) == 0 {
		return errors.New("tls.client_ca is set, and the client gave no certificate")
	}
	options := x509.VerifyOptions{
		Roots: k.clientCAs, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	if _, err := chain[0].Verify(options); err != nil {
		return fmt.Errorf("check against tls.client_ca: %w", err)
	}
	return nil
}

// LoadCertificate returns the configured certificate, or the generated one.
func LoadCertificate(cfg *config.Config, p *plan.Plan, log zerolog.Logger) (*certs.Source, error) {
	if cfg.TLS.Cert != "" {
		return certs.FromFiles(cfg.TLS.Cert, cfg.TLS.Key, log)
	}
	const maxAddresses = 16 // every handshake carries them
	addrs := p.Addresses()
	addrs = append(addrs[:min(len(addrs), maxAddresses)], netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback())
	return certs.Generated(cfg.StateDir, strings.TrimSuffix(cfg.Hostname.String(), "."), addrs, log)
}

// LoadSigner returns a signer with the configured key, or the generated one.
func LoadSigner(cfg *config.Config) (*dnssec.Signer, error) {
	read, file := certs.ReadKey, cfg.DNSSEC.Key
	if file == "" {
		read, file = certs.KeepKey, filepath.Join(cfg.StateDir, dnssec.KeyFile)
	}
	key, err := read(file)
	if err != nil {
		return nil, fmt.Errorf("load the DNSSEC key: %w", err)
	}
	return dnssec.New(key)
}

func (k *keys) pin() string {
	if k == nil || k.cert == nil {
		return ""
	}
	return pushclient.Pin(k.cert.Get().Leaf)
}

func (k *keys) certificateEnd() time.Time {
	if k == nil || k.cert == nil {
		return time.Time{}
	}
	return k.cert.Get().Leaf.NotAfter
}

func (k *keys) tlsa() string {
	if k.cert == nil {
		return ""
	}
	return dnssec.TLSA(k.cert.Get().Leaf)
}

// CheckFiles reads the keys and certificates that cfg names, and creates none.
// It contacts nothing.
func CheckFiles(cfg *config.Config) error {
	var errs []error
	if cfg.TLS.Cert != "" {
		_, err := certs.FromFiles(cfg.TLS.Cert, cfg.TLS.Key, zerolog.Nop())
		errs = append(errs, err)
	}
	if cfg.TLS.ClientCA != "" {
		if _, err := certs.ReadPool(cfg.TLS.ClientCA); err != nil {
			errs = append(errs, fmt.Errorf("load tls.client_ca: %w", err))
		}
	}
	if cfg.DNSSEC.Enabled && cfg.DNSSEC.Key != "" {
		_, err := LoadSigner(cfg)
		errs = append(errs, err)
	}
	for _, r := range cfg.Remotes {
		errs = append(errs, checkRemote(r))
	}
	return errors.Join(errs...)
}
