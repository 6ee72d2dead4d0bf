package logging

import (
	"fmt"
	"io"
	"net"
	"os"
	"time"
)

const (
	facilityDaemon = 3 << 3
	// maxSyslogLine leaves room for the header in the 1,024 bytes of RFC 3164 §4.1.
	maxSyslogLine = 990
	// A syslog daemon that takes longer than syslogPatience is left alone for syslogPause.
	syslogPatience = 250 * time.Millisecond
	syslogPause    = 10 * time.Second
)

// A syslog sends to the local syslog daemon. While there is none, it writes to the
// standard streams, which procd logs as daemon.info and daemon.err. Unlike
// log/syslog, it does not hang along with the daemon.
type syslog struct {
	socket         string
	stdout, stderr io.Writer

	conn        net.Conn // nil until the daemon has been reached
	pausedUntil time.Time
}

func (l *syslog) send(s severity, line string) error {
	line = shorten(line, maxSyslogLine)
	if l.deliver(fmt.Sprintf("<%d>sdproxy[%d]: %s", facilityDaemon|s, os.Getpid(), line)) {
		return nil
	}
	stream := l.stdout
	if s <= severityWarning {
		stream = l.stderr
	}
	_, err := fmt.Fprintln(stream, line)
	return err
}

func (l *syslog) deliver(message string) bool {
	if l.conn != nil && l.write(message) {
		return true
	}
	if time.Now().Before(l.pausedUntil) {
		return false
	}
	// A daemon that has restarted has a new socket.
	conn, err := net.Dial("unixgram", l.socket)
	if err != nil {
		return false
	}
	l.conn = conn
	return l.write(message)
}

// write drops the connection if it fails.
func (l *syslog) write(message string) bool {
	_ = l.conn.SetWriteDeadline(time.Now().Add(syslogPatience))
	_, err := io.WriteString(l.conn, message)
	if err == nil {
		return true
	}
	if os.IsTimeout(err) {
		l.pausedUntil = time.Now().Add(syslogPause)
	}
	_ = l.conn.Close()
	l.conn = nil
	return false
}
