package ipp

import (
	"bufio"
	"context"
	"crypto/tls"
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

	"github.com/sdproxy/sdproxy/internal/system/certs"
)

const (
	connectTimeout  = 3 * time.Second
	totalTimeout    = 10 * time.Second
	maxHeader       = 32 << 10
	maxPrinterReply = 1 << 20
	maxServerReply  = 16 << 20
)

var errHungUp = errors.New("the printer closed the connection without a reply; check the port, and whether it needs ipps://")

// client asks one endpoint. It writes HTTP by hand, because http.Transport is
// large, and its redirects, proxies and decompression are all unwanted.
type client struct {
	endpoint
	name    string
	version goipp.Version
	room    Room
	peer    netip.Addr // that last answered
	omitted int        // from the last reply
}

// ask returns the printers in the reply to op, which may take limit bytes.
func (c *client) ask(ctx context.Context, op goipp.Op, limit int64) ([]attributes, error) {
	printers, err := c.exchange(ctx, op, limit)
	if old := goipp.MakeVersion(1, 1); c.version != old && refusesVersion(err) {
		c.version = old
		printers, err = c.exchange(ctx, op, limit)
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
	return net.JoinHostPort(host, strconv.Itoa(int(c.port)))
}

func (c *client) exchange(ctx context.Context, op goipp.Op, limit int64) ([]attributes, error) {
	request, err := c.request(op)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: connectTimeout}
	tcp, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(c.host, strconv.Itoa(int(c.port))))
	if err != nil {
		return nil, fmt.Errorf("%w; check that the printer is on and has IPP enabled", err)
	}
	defer tcp.Close()
	defer context.AfterFunc(ctx, func() { _ = tcp.Close() })()
	if addr, ok := tcp.RemoteAddr().(*net.TCPAddr); ok {
		c.peer = addr.AddrPort().Addr().Unmap().WithZone("")
	}

	conn := tcp
	if c.secure {
		conn, err = c.handshake(tcp)
		if err != nil {
			return nil, err
		}
	}
	if _, err := conn.Write(request); err != nil {
		return nil, errHungUp
	}
	list := &printerList{room: c.room}
	err = readResponse(conn, limit, list)
	c.omitted = list.omitted
	return list.printers, err
}

// handshake accepts any certificate unless there is a pin: printers sign their own.
func (c *client) handshake(tcp net.Conn) (net.Conn, error) {
	conn := tls.Client(tcp, &tls.Config{ServerName: c.host, InsecureSkipVerify: true}) //nolint:gosec // see above
	if err := conn.Handshake(); err != nil {
		return nil, fmt.Errorf("TLS handshake: %s; check that the port offers TLS 1.2 or later, or use ipp://", printable(err))
	}
	seen := certs.PinOf(conn.ConnectionState().PeerCertificates[0])
	if c.pin != nil && *c.pin != seen {
		return nil, fmt.Errorf("the certificate does not match the pin; if the printer's key has changed, set pin to %s", seen)
	}
	return conn, nil
}

func (c *client) request(op goipp.Op) ([]byte, error) {
	m := goipp.NewRequest(c.version, op, 1)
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
		return errors.New("the IPP reply is cut short")
	}
	return fmt.Errorf("the IPP reply is malformed: %s", printable(err))
}

// printable returns the start of an error that may quote the printer.
func printable(err error) string { return cut(cleanText(err.Error()), 120) }
