package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"time"
)

var errNoResponse = errors.New("no response")

// A StatusError is the status line of an HTTP response other than 200.
type StatusError string

func (e StatusError) Error() string { return strconv.Quote(string(e)) }

// A Dialer connects to a proxy's status routes.
type Dialer func(context.Context) (net.Conn, error)

// TCP returns the dialer of a status listener.
func TCP(address string) Dialer {
	return func(ctx context.Context) (net.Conn, error) { return new(net.Dialer).DialContext(ctx, "tcp", address) }
}

// Get returns the body at a route. It speaks HTTP/1.0 by itself, which spares a
// router the whole client.
func Get(ctx context.Context, dial Dialer, route string) ([]byte, error) {
	const timeout, maxLen = 3 * time.Second, 32 << 20
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	fmt.Fprintf(conn, "GET %s HTTP/1.0\r\nHost: localhost\r\n\r\n", route)
	response, err := io.ReadAll(io.LimitReader(conn, maxLen+1))
	if len(response) == 0 {
		return nil, errNoResponse
	}
	if status, _, _ := bytes.Cut(response, []byte("\r\n")); !bytes.HasPrefix(status, []byte("HTTP/1.0 200 ")) {
		return nil, StatusError(status)
	}
	_, body, hasBody := bytes.Cut(response, []byte("\r\n\r\n"))
	switch {
	case len(response) > maxLen:
		return nil, fmt.Errorf("the response is over %d MiB", maxLen>>20)
	case err == nil && !hasBody:
		return nil, errors.New("the response ends within its header")
	}
	return body, err
}
