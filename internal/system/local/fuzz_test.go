package local

import (
	"bytes"
	"context"
	"encoding/json"
	"net"
	"strings"
	"testing"
	"time"
	"unicode"
)

// A cannedConn takes any request and gives one response.
type cannedConn struct {
	net.Conn
	response *bytes.Reader
}

func (c cannedConn) Read(p []byte) (int, error) { return c.response.Read(p) }
func (cannedConn) Write(p []byte) (int, error)  { return len(p), nil }
func (cannedConn) SetDeadline(time.Time) error  { return nil }
func (cannedConn) Close() error                 { return nil }

func getCanned(ctx context.Context, response []byte) ([]byte, error) {
	dial := func(context.Context) (net.Conn, error) { return cannedConn{response: bytes.NewReader(response)}, nil }
	return Get(ctx, dial, "/readyz")
}

func TestAResponseOverTheLimitIsNotCutShort(t *testing.T) {
	_, err := getCanned(t.Context(), append([]byte("HTTP/1.0 200 OK\r\n\r\n"), make([]byte, 32<<20)...))
	if err == nil || !strings.Contains(err.Error(), "over 32 MiB") {
		t.Errorf("got %v", err)
	}
}

func FuzzResponse(f *testing.F) {
	for _, seed := range []string{"HTTP/1.0 200 OK\r\nA: b\r\n\r\nready\n", "HTTP/1.0 503 No\r\n\r\n", "SSH-2.0\x1b[2J", "HTTP/1.0 200 ", ""} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, response []byte) {
		body, err := getCanned(t.Context(), response)
		switch {
		case err != nil:
			if strings.ContainsFunc(err.Error(), unicode.IsControl) {
				t.Errorf("the error %q is not safe to print", err)
			}
		case !bytes.HasPrefix(response, []byte("HTTP/1.0 200 ")):
			t.Errorf("%q passed for success", response)
		case !bytes.HasSuffix(response, append([]byte("\r\n\r\n"), body...)):
			t.Errorf("%q has no body %q", response, body)
		}
	})
}

func FuzzInfo(f *testing.F) {
	f.Add([]byte(`{"Config":{"Links":[{"Interface":"iot","Rules":[{"Services":[]}]}]},"Domains":["a.example."],"DNS":"127.0.0.1:53"}`))
	f.Fuzz(func(t *testing.T, reply []byte) {
		var info Info
		if json.Unmarshal(reply, &info) != nil {
			return
		}
		if _, err := json.Marshal(info); err != nil {
			t.Errorf("what was read cannot be written: %v", err)
		}
	})
}
