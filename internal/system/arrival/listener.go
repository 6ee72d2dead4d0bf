package arrival

import "net"

// An Addr is a connection's local address, with its origin.
type Addr struct {
	net.Addr
	Origin Origin
}

// Listener returns a listener whose connections have an [Addr] as their local
// address. That survives further wrapping, and reaches an HTTP handler.
func Listener(inner net.Listener) net.Listener { return listener{inner} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return tracedConn{conn, Addr{conn.LocalAddr(), Of(conn)}}, nil
}

type tracedConn struct {
	net.Conn
	local Addr
}

func (c tracedConn) LocalAddr() net.Addr { return c.local }
