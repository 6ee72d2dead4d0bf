package certs

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"strings"
)

// PinPrefix begins the text of a pin.
const PinPrefix = "sha256/"

// A Pin is the hash of a certificate's SubjectPublicKeyInfo (RFC 7858 §4.2).
type Pin [sha256.Size]byte

// PinOf returns the pin of a certificate's key.
func PinOf(cert *x509.Certificate) Pin { return sha256.Sum256(cert.RawSubjectPublicKeyInfo) }

func (p Pin) String() string { return PinPrefix + base64.StdEncoding.EncodeToString(p[:]) }

// ParsePin also takes the hash bare, in hex, and as curl writes it.
func ParsePin(text string) (pin Pin, ok bool) {
	bare := strings.TrimPrefix(strings.TrimPrefix(text, PinPrefix), "sha256:")
	for _, spelling := range []string{bare, strings.TrimPrefix(bare, "/")} {
		if hash, err := base64.StdEncoding.DecodeString(spelling); err == nil && len(hash) == len(pin) {
			return Pin(hash), true
		}
	}
	if hash, err := hex.DecodeString(bare); err == nil && len(hash) == len(pin) {
		return Pin(hash), true
	}
	return Pin{}, false
}
