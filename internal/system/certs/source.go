package certs

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/rs/zerolog"
)

// The generated files, in the state directory.
const (
	KeyFile  = "tls.key"
	CertFile = "tls.crt"
)

const (
	validFor    = 2 * 365 * 24 * time.Hour
	renewBefore = 30 * 24 * time.Hour
	lookEvery   = time.Second
)

// A router boots with a clock that is years behind. So a certificate is valid
// from long ago, and lasts from a date that is known to have passed.
var (
	longAgo       = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	knownToBePast = time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC)
)

// A Source has the certificate to serve, and keeps it current as it is used.
type Source struct {
	log zerolog.Logger
	// refresh returns a newer certificate than current, or nil.
	refresh func(current *tls.Certificate) (*tls.Certificate, error)

	mu      sync.Mutex
	current *tls.Certificate
	looked  time.Time
}

func newSource(log zerolog.Logger, refresh func(*tls.Certificate) (*tls.Certificate, error)) (*Source, error) {
	current, err := refresh(nil)
	if current == nil {
		return nil, err
	} else if err != nil {
		log.Warn().Err(err).Msg("cannot keep the certificate")
	}
	return &Source{log: log, refresh: refresh, current: current, looked: time.Now()}, nil
}

// Get returns the certificate for a handshake.
func (s *Source) Get() *tls.Certificate {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.looked) >= lookEvery {
		s.looked = time.Now()
		newer, err := s.refresh(s.current)
		if err != nil {
			s.log.Warn().Err(err).Msg("cannot renew the certificate")
		}
		if newer != nil {
			s.current = newer
			s.log.Info().Time("expires", newer.Leaf.NotAfter).Msg("serving a new certificate")
		}
	}
	return s.current
}

// FromFiles returns the operator's certificate, read again when its files
// change. While they are unreadable or do not match, the former one serves.
func FromFiles(certFile, keyFile string, log zerolog.Logger) (*Source, error) {
	var seen string
	return newSource(log, func(*tls.Certificate) (*tls.Certificate, error) {
		certPEM, certErr := os.ReadFile(certFile)
		keyPEM, keyErr := os.ReadFile(keyFile)
		state := fmt.Sprint(certErr, keyErr, sha256.Sum256(certPEM), sha256.Sum256(keyPEM))
		if state == seen {
			return nil, nil
		}
		seen = state
		cert, err := tls.X509KeyPair(certPEM, keyPEM)
		err = cmp.Or(certErr, keyErr, err)
		if err != nil {
			return nil, fmt.Errorf("load tls.cert %s with tls.key %s: %w", certFile, keyFile, err)
		}
		return &cert, nil
	})
}

// Generated returns a self-signed certificate that is kept in dir and renewed
// with the same key. addrs go into it when it is made.
func Generated(dir, hostname string, addrs []netip.Addr, log zerolog.Logger) (*Source, error) {
	key, err := KeepKey(filepath.Join(dir, KeyFile))
	if err != nil {
		return nil, err
	}
	certFile := filepath.Join(dir, CertFile)
	serves := func(cert *tls.Certificate) bool {
		return time.Until(cert.Leaf.NotAfter) > renewBefore && cert.Leaf.VerifyHostname(hostname) == nil
	}
	return newSource(log, func(current *tls.Certificate) (*tls.Certificate, error) {
		if current != nil && serves(current) {
			return nil, nil
		}
		if kept, err := tls.LoadX509KeyPair(certFile, filepath.Join(dir, KeyFile)); err == nil && serves(&kept) {
			return &kept, nil
		}
		cert, err := selfSign(key, hostname, addrs)
		if err != nil {
			return nil, err
		}
		return cert, writePEM(certFile, "CERTIFICATE", cert.Leaf.Raw)
	})
}

func selfSign(key *ecdsa.PrivateKey, hostname string, addrs []netip.Addr) (*tls.Certificate, error) {
	now := time.Now()
	if now.Before(knownToBePast) {
		now = knownToBePast
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: hostname}, DNSNames: []string{hostname},
		NotBefore: longAgo, NotAfter: now.Add(validFor),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	for _, addr := range addrs {
		template.IPAddresses = append(template.IPAddresses, net.IP(addr.AsSlice()))
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}
