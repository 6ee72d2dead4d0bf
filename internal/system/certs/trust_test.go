package certs

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"path/filepath"
	"testing"
)

func TestATrustVerifiesByItsAuthority(t *testing.T) {
	dir := t.TempDir()
	leaf := generate(t, dir, "proxy.example").Get().Leaf
	want := x509.NewCertPool()
	want.AddCert(leaf)
	config, err := Trust{CA: filepath.Join(dir, CertFile)}.Config()
	if err != nil || config.InsecureSkipVerify || !want.Equal(config.RootCAs) {
		t.Errorf("got %+v, %v", config, err)
	}
	if _, err := ReadPool(filepath.Join(dir, KeyFile)); err == nil {
		t.Error("a key passed for an authority")
	}
}

func TestAKeyOnAnotherCurveIsRefused(t *testing.T) {
	key, _ := ecdsa.GenerateKey(elliptic.P384(), rand.Reader)
	der, _ := x509.MarshalPKCS8PrivateKey(key)
	file := filepath.Join(t.TempDir(), KeyFile)
	err := writePEM(file, "PRIVATE KEY", der)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := ReadKey(file); err == nil {
		t.Error("a P-384 key was taken")
	}
}
