package doctor

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/sdproxy/sdproxy/internal/status"
	"github.com/sdproxy/sdproxy/wire"
)

// warnOfReflectors names the reflectors that the running proxy has caught. One
// breaks no step, so the walk goes on.
func (o *Options) warnOfReflectors(ctx context.Context) {
	if o.Config == nil || o.Config.Listen.Status == "" {
		return
	}
	links, err := fetchLinks(ctx, o.Config.Listen.Status)
	if err != nil {
		return // the steps tell of a proxy that is not running
	}
	for _, l := range links {
		for _, reflector := range l.Reflectors {
			fmt.Fprintln(o.Out, "warning:", status.ReflectorWarning(wire.Printable(l.Interface), reflector))
		}
	}
}

// fetchLinks speaks HTTP/1.0 by itself, which spares a router the whole client.
func fetchLinks(ctx context.Context, address string) (links []status.LinkJSON, err error) {
	const timeout, maxLen = 3 * time.Second, 4 << 20
	conn, err := (&net.Dialer{Timeout: timeout}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	fmt.Fprint(conn, "GET /api/v1/links HTTP/1.0\r\nHost: localhost\r\n\r\n")
	response, err := io.ReadAll(io.LimitReader(conn, maxLen))
	if err != nil {
		return nil, err
	}
	_, body, _ := bytes.Cut(response, []byte("\r\n\r\n"))
	err = json.Unmarshal(body, &links)
	return links, err
}
