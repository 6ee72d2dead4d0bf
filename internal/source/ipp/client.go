package ipp

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/OpenPrinting/goipp"
)

const (
	connectTimeout  = 3 * time.Second
	totalTimeout    = 45 * time.Second // waking from deep sleep can take 20 s
	maxHeader       = 32 << 10
	maxPrinterReply = 1 << 20
	maxServerReply  = 16 << 20
)

var (
	errHungUp   = errors.New("the printer closed the connection without a reply; check the port, and whether it needs ipps://")
	errCutShort = errors.New("the IPP reply is cut short")
)

// client asks one endpoint. It writes HTTP by hand, because http.Transport is
// large, and its redirects, proxies and decompression are all unwanted.
type client struct {
	endpoint
	name    string
	room    Room
	peer    netip.Addr // that last answered
	omitted int        // from the last reply
}

// ask returns the printers in the reply to op, which may take limit bytes.
func (c *client) ask(ctx context.Context, op goipp.Op, limit int64) ([]attributes, error) {
	printers, err := c.exchange(ctx, goipp.MakeVersion(2, 0), op, limit)
	if err == nil && len(printers) == 0 || refusesVersion(err) {
		printers, err = c.exchange(ctx, goipp.MakeVersion(1, 1), op, limit)
	}
	switch {
	case err == nil:
		return printers, nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return nil, fmt.Errorf("no complete reply from %s in time: %w", c.authority(), ctx.Err())
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	return nil, err
}

// authority leaves out an address's zone, which means nothing to the printer.
func (c *client) authority() string {
	host, _, _ := strings.Cut(c.host, "%")
	if c.peer.IsLoopback() {
		host = "localhost" // over loopback, cupsd refuses other names, and most addresses
	}
	return net.JoinHostPort(host, strconv.Itoa(int(c.port)))
}

// dial returns a connection that closes when ctx ends.
func (c *client) dial(ctx context.Context) (net.Conn, error) {
	// The probes end the wait for a slow printer that is switched off meanwhile.
	probes := net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: 2 * time.Second, Count: 5}
	dialer := net.Dialer{Timeout: connectTimeout, KeepAliveConfig: probes}
	conn, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(c.host, strconv.Itoa(int(c.port))))
	if err != nil {
		return nil, fmt.Errorf("%w; check that the printer is on and has IPP enabled", err)
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if addr, ok := conn.RemoteAddr().(*net.TCPAddr); ok {
		c.peer = addr.AddrPort().Addr().Unmap().WithZone("")
	}
	return conn, nil
}

func (c *client) exchange(ctx context.Context, version goipp.Version, op goipp.Op, limit int64) ([]attributes, error) {
	dial := c.dial
	if c.secure {
		dial = c.dialTLS
	}
	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	request, err := c.request(version, op)
	if err != nil {
		return nil, err
	}
	if _, err := conn.Write(request); err != nil {
		return nil, errHungUp
	}
	list := &printerList{room: c.room}
	err = readResponse(conn, limit, list)
	c.omitted = list.omitted
	return list.printers, err
}

func (c *client) request(version goipp.Version, op goipp.Op) ([]byte, error) {
	m := goipp.NewRequest(version, op, 1)
	add := func(name string, tag goipp.Tag, values ...string) {
		attr := goipp.Attribute{Name: name}
		for _, v := range values {
			attr.Values.Add(tag, goipp.String(v))
		}
		m.Operation.Add(attr)
	}
	add("attributes-charset", goipp.TagCharset, "utf-8")
	add("attributes-natural-language", goipp.TagLanguage, "en")
	if op == goipp.OpGetPrinterAttributes {
		add("printer-uri", goipp.TagURI, c.scheme()+"://"+c.authority()+c.resource)
	}
	add("requested-attributes", goipp.TagKeyword, wanted...)
	body, err := m.EncodeBytes()
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: sdproxy\r\nContent-Type: %s\r\n"+
		"Accept-Encoding: identity\r\nConnection: close\r\nContent-Length: %d\r\n\r\n%s",
		c.resource, c.authority(), goipp.ContentType, len(body), body), nil
}

func (e endpoint) scheme() string {
	if e.secure {
		return "ipps"
	}
	return "ipp"
}

// readResponse counts bytes as they are on the wire, so that chunk framing and
// interim responses are bounded too.
func readResponse(conn io.Reader, limit int64, list *printerList) error {
	bounded := &io.LimitedReader{R: conn, N: maxHeader}
	in := bufio.NewReader(bounded)
	if _, err := in.Peek(1); err != nil {
		return errHungUp
	}
	// Closing the body would drain it. The caller closes the connection.
	response, err := http.ReadResponse(in, nil) //nolint:bodyclose // see above
	for err == nil && response.StatusCode < http.StatusOK {
		response, err = http.ReadResponse(in, nil) //nolint:bodyclose // likewise
	}
	switch {
	case err != nil && bounded.N == 0:
		return fmt.Errorf("the reply's HTTP header is larger than %d KiB", maxHeader>>10)
	case err != nil:
		return fmt.Errorf("the reply is not HTTP (%s); check the port, and whether it needs ipps://", printable(err))
	case response.StatusCode != http.StatusOK:
		return httpStatus(response.StatusCode)
	}
	if coding := response.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return errors.New("the reply is compressed, though it was asked for plain")
	}
	if strings.HasPrefix(response.Header.Get("Content-Type"), "text/html") {
		return errors.New("the reply is a web page, not IPP; check the uri's port and path (often /ipp/print)")
	}

	tooLarge := fmt.Errorf("the reply is larger than %d MiB", limit>>20)
	if response.ContentLength > limit {
		return tooLarge
	}
	bounded.N = limit
	err = decode(bufio.NewReader(response.Body), list)
	switch {
	case err == nil || isRefusal(err):
		return err
	case bounded.N == 0:
		return tooLarge
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET):
		return errCutShort
	}
	return fmt.Errorf("the IPP reply is malformed: %s", printable(err))
}

// printable returns the start of an error that may quote the printer.
func printable(err error) string { return cut(cleanText(err.Error()), 120) }
