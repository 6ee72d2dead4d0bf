package pushclient

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/sdproxy/sdproxy/internal/escape"
)

const dialTimeout = 3 * time.Second

// dialTLS tries each address. One that fails verification decides the error.
func (c *Client) dialTLS(ctx context.Context, server Server) (net.Conn, error) {
	var worst error
	for _, address := range server.Addresses {
		conn, err := c.handshake(ctx, server, address)
		if err == nil {
			return conn, nil
		}
		if errors.Is(err, syscall.ECONNRESET) {
			err = fmt.Errorf("%w: %w", ErrTurnedAway, err)
		}
		if !isUntrusted(worst) {
			worst = escape.Error(err)
		}
	}
	return nil, worst
}

func (c *Client) handshake(ctx context.Context, server Server, address string) (net.Conn, error) {
	dialling, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := c.options.Dial(dialling, "tcp", address)
	if err != nil {
		return nil, err
	}
	shaking, cancel := context.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	secure := tls.Client(conn, c.tlsConfig(server))
	if err := secure.HandshakeContext(shaking); err != nil {
		_ = conn.Close()
		return nil, err
	}
	return secure, nil
}
