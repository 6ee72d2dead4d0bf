//go:build linux

package testnet

import (
	"crypto/ecdh"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net"
	"os"
	"strings"
)

// WireGuardPort is the UDP port of every tunnel.
const WireGuardPort = "51820"

// A Tunnel is one end of a WireGuard tunnel.
type Tunnel struct {
	host            *Host
	name, publicKey string
}

// WireGuard gives the host a tunnel interface, run by wireguard-go.
func (h *Host) WireGuard(name, address string) *Tunnel {
	h.T.Helper()
	Need(h.T, "wireguard-go", "wg")
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		h.T.Skipf("needs /dev/net/tun")
	}
	key, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		h.T.Fatalf("%v", err)
	}
	encode := base64.StdEncoding.EncodeToString
	h.Start("env", "LOG_LEVEL=verbose", "wireguard-go", "--foreground", name).Expect("UAPI listener started")
	h.Run("wg", "set", name, "listen-port", WireGuardPort, "private-key", h.File(name+".key", encode(key.Bytes())))
	h.Batch(fmt.Sprintf("address add %[2]s dev %[1]s\nlink set %[1]s up\n", name, address))
	return &Tunnel{host: h, name: name, publicKey: encode(key.PublicKey().Bytes())}
}

// Peer routes networks through the tunnel to its other end, which is at the
// address endpoint.
func (t *Tunnel) Peer(other *Tunnel, endpoint string, networks ...string) {
	t.host.T.Helper()
	t.host.Run("wg", "set", t.name, "peer", other.publicKey, "endpoint", net.JoinHostPort(endpoint, WireGuardPort), "allowed-ips", strings.Join(networks, ","))
	for _, network := range networks {
		t.host.Run("ip", "route", "replace", network, "dev", t.name)
	}
}
