package pushclient

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sdproxy/sdproxy/wire"
)

// An UnvalidatedTargetError warns that a zone's SRV record, which DNSSEC did not
// validate, names a server outside the zone's parent, and that any certificate
// from a public CA for that name will do (RFC 8765 §7). The remedy is a pin, or
// a ServerName in [Options.TLS].
type UnvalidatedTargetError struct {
	Zone, Target wire.Name
}

func (e *UnvalidatedTargetError) Error() string {
	return fmt.Sprintf("the DNS Push server of %v is said to be %v, by an SRV record that DNSSEC did not validate and that may be forged", e.Zone, e.Target)
}

const pinPrefix = "sha256/"

// Pin returns the pin of a certificate's key: "sha256/" and the base64 of the
// hash of its SubjectPublicKeyInfo (RFC 7858 §4.2).
func Pin(cert *x509.Certificate) string {
	hash := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return pinPrefix + base64.StdEncoding.EncodeToString(hash[:])
}

// parsePin also takes the hash bare, in hex, and as curl writes it.
func parsePin(text string) ([]byte, error) {
	bare := strings.TrimPrefix(strings.TrimPrefix(text, pinPrefix), "sha256:")
	for _, decode := range []func() ([]byte, error){
		func() ([]byte, error) { return base64.StdEncoding.DecodeString(bare) },
		func() ([]byte, error) { return base64.StdEncoding.DecodeString(strings.TrimPrefix(bare, "/")) },
		func() ([]byte, error) { return hex.DecodeString(bare) },
	} {
		if hash, err := decode(); err == nil && len(hash) == sha256.Size {
			return hash, nil
		}
	}
	return nil, fmt.Errorf("pin %q is not %s and a SHA-256 hash in base64; the server logs its pin when it starts", text, pinPrefix)
}

// tlsConfig returns how to verify server. A failure of any kind but the
// caller's own check is a [tls.CertificateVerificationError].
func (c *Client) tlsConfig(server Server) *tls.Config {
	config := new(tls.Config)
	if c.options.TLS != nil {
		config = c.options.TLS.Clone()
	}
	// Without these, any public certificate for whatever name the SRV record gives would do.
	anchored := c.options.Server != "" || config.ServerName != "" || config.RootCAs != nil || config.InsecureSkipVerify
	if config.ServerName == "" {
		config.ServerName = server.Name
	}
	var accepts func(*x509.Certificate) bool
	var mismatch string
	switch {
	case len(c.pins) > 0:
		accepts, mismatch = c.isPinned, "the server's key is not the pinned one"
	case len(server.tlsa) > 0:
		accepts, mismatch = server.matchesTLSA, "the server's key is not the one in its TLSA record"
		config.ServerName = server.Name // for SNI (RFC 8765 §7.2)
	case c.options.DANE && !anchored:
		accepts = func(*x509.Certificate) bool { return false }
		mismatch = "the server has no validated TLSA record of usage DANE-EE; use a validating resolver, or a pin"
	default:
		return config
	}
	config.InsecureSkipVerify = true // the key alone identifies the server
	callers := config.VerifyConnection
	config.VerifyConnection = func(state tls.ConnectionState) error {
		switch {
		case !accepts(state.PeerCertificates[0]):
			return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: errors.New(mismatch)}
		case callers != nil:
			return callers(state)
		}
		return nil
	}
	return config
}

func (c *Client) isPinned(cert *x509.Certificate) bool {
	hash := sha256.Sum256(cert.RawSubjectPublicKeyInfo)
	return slices.ContainsFunc(c.pins, func(pin []byte) bool { return bytes.Equal(pin, hash[:]) })
}

// usableTLSA reports whether RDATA is of usage DANE-EE, with a known selector
// and matching type (RFC 6698 §2.1).
func usableTLSA(data string) bool {
	return len(data) > 3 && data[0] == 3 && data[1] <= 1 && data[2] <= 2
}

func (s Server) matchesTLSA(cert *x509.Certificate) bool {
	return slices.ContainsFunc(s.tlsa, func(data string) bool {
		selected := [...][]byte{cert.Raw, cert.RawSubjectPublicKeyInfo}[data[1]]
		hash256, hash512 := sha256.Sum256(selected), sha512.Sum512(selected)
		return data[3:] == string([...][]byte{selected, hash256[:], hash512[:]}[data[2]])
	})
}
