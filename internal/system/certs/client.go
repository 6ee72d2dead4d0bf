package certs

import (
	"crypto/tls"
	"fmt"
)

// Trust is how a client checks a server, and proves who it is itself.
type Trust struct {
	CA, ServerName string
	Insecure       bool
	Cert, Key      string
}

// Config reads the files that t names.
func (t Trust) Config() (config *tls.Config, err error) {
	config = &tls.Config{ServerName: t.ServerName, InsecureSkipVerify: t.Insecure} //nolint:gosec // the user's choice
	if t.CA != "" {
		config.RootCAs, err = ReadPool(t.CA)
		if err != nil {
			return nil, fmt.Errorf("load the certificate authority: %w", err)
		}
	}
	if t.Cert != "" || t.Key != "" {
		cert, err := tls.LoadX509KeyPair(t.Cert, t.Key)
		if err != nil {
			return nil, fmt.Errorf("load the client certificate %q with the key %q: %w", t.Cert, t.Key, err)
		}
		config.Certificates = []tls.Certificate{cert}
	}
	return config, nil
}
