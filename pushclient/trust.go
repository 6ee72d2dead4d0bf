package pushclient

import (
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/sdproxy/sdproxy/internal/system/certs"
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

// warnOfTarget warns, once, of a target that no DNSSEC vouches for, if only the
// system's roots will and the zone's owner is unlikely to own it.
func (z *zone) warnOfTarget(target wire.Name) {
	options := z.client.options
	_, parent := z.apex.Cut()
	if parent.IsRoot() {
		parent = z.apex
	}
	isAnchored := len(options.Pins) > 0 || options.DANE || z.client.isAnchored()
	if options.Warn == nil || isAnchored || target.Within(parent) && !parent.IsRoot() {
		return
	}
	z.mu.Lock()
	warned := z.warned[target.Fold()]
	z.warned[target.Fold()] = true
	z.mu.Unlock()
	if !warned {
		options.Warn(&UnvalidatedTargetError{Zone: z.apex, Target: target})
	}
}

// isAnchored is false if any public certificate will do, for whatever name an
// SRV record gives.
func (c *Client) isAnchored() bool {
	if c.options.Server != "" {
		return true
	}
	config := c.options.TLS
	return config != nil && (config.ServerName != "" || config.RootCAs != nil || config.InsecureSkipVerify)
}

// mustVerify reports whether answers may come only over verified TLS.
func (c *Client) mustVerify() bool {
	hasCA := c.options.TLS != nil && c.options.TLS.RootCAs != nil
	return !c.options.PollUnverified && (len(c.pins) > 0 || hasCA || c.options.DANE)
}

func unverifiable(err error) error {
	return fmt.Errorf("%w, and plain DNS cannot be verified by a pin, a CA or DANE", err)
}

// A vetoError is from the caller's own check of a server.
type vetoError struct{ error }

func (e vetoError) Unwrap() error { return e.error }

func veto(err error) error {
	if err == nil {
		return nil
	}
	return vetoError{err}
}

// isUntrusted reports whether err is a failed verification.
func isUntrusted(err error) bool {
	_, failed := errors.AsType[*tls.CertificateVerificationError](err)
	_, vetoed := errors.AsType[vetoError](err)
	return failed || vetoed
}

// Pin returns the pin of a certificate's key: "sha256/" and the base64 of the
// hash of its SubjectPublicKeyInfo (RFC 7858 §4.2).
func Pin(cert *x509.Certificate) string { return certs.PinOf(cert).String() }

// tlsConfig returns how to verify server. A failure of any kind but the
// caller's own check is a [tls.CertificateVerificationError].
func (c *Client) tlsConfig(server Server) *tls.Config {
	config := new(tls.Config)
	if c.options.TLS != nil {
		config = c.options.TLS.Clone()
	}
	if check := config.VerifyConnection; check != nil {
		config.VerifyConnection = func(state tls.ConnectionState) error { return veto(check(state)) }
	}
	if check := config.VerifyPeerCertificate; check != nil {
		config.VerifyPeerCertificate = func(raw [][]byte, chains [][]*x509.Certificate) error { return veto(check(raw, chains)) }
	}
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
	case c.options.DANE && !c.isAnchored():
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
	return slices.Contains(c.pins, certs.PinOf(cert))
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
