package daemon_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/config"
	"github.com/sdproxy/sdproxy/internal/daemon"
)

func TestCheckFilesContactsNothingAndCreatesNothing(t *testing.T) {
	server, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = server.Close() }()
	resolver, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer resolver.Close()
	stateDir := t.TempDir()
	cfg, err := config.Parse("test", fmt.Appendf(nil, `
		state_dir = %[1]q
		dnssec = {enabled = true}
		remote = [{domain = "a.example", server = %[2]q, insecure = true}, {domain = "b.example", resolver = %[3]q, insecure = true}]
		printer = [{domain = "c.example", uri = "ipp://%[2]s/ipp/print"}]`, stateDir, server.Addr(), resolver.LocalAddr()))
	if err != nil {
		t.Fatal(err)
	}
	if err := daemon.CheckFiles(cfg); err != nil {
		t.Fatal(err)
	}

	const patience = 200 * time.Millisecond
	_ = server.SetDeadline(time.Now().Add(patience))
	if _, err := server.Accept(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the server was contacted: %v", err)
	}
	_ = resolver.SetDeadline(time.Now().Add(patience))
	if _, err := resolver.Read(make([]byte, 512)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the resolver was asked: %v", err)
	}
	if files, _ := os.ReadDir(stateDir); len(files) > 0 {
		t.Errorf("created %v", files)
	}
}
