package logging

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/rs/zerolog"
)

func TestFormats(t *testing.T) {
	for name, want := range map[string]string{
		"auto":    `^\{"level":"warn","link":"iot","time":"[^"]+","message":"link down"\}\n$`,
		"json":    `^\{"level":"warn",`,
		"text":    `^\d{4}-\S+ WRN link down link=iot\n$`,
		"journal": `^<4>link down link=iot\n$`,
	} {
		var format Format
		if err := format.Set(name); err != nil || format.String() != name {
			t.Fatalf("%s became %v, %v", name, format, err)
		}
		var out bytes.Buffer
		log := New(format, nil, &out)
		log.Warn().Str("link", "iot").Msg("link down")
		if !regexp.MustCompile(want).Match(out.Bytes()) {
			t.Errorf("%s wrote %q", name, &out)
		}
	}
	if err := new(Format).Set("xml"); err == nil || !strings.Contains(err.Error(), "journal, syslog") {
		t.Errorf("xml: %v", err)
	}
}

func TestJournalPriorities(t *testing.T) {
	var out bytes.Buffer
	log := New(Journal, nil, &out)
	for level := zerolog.DebugLevel; level <= zerolog.FatalLevel; level++ {
		log.WithLevel(level).Msg(level.String())
	}
	if want := "<7>debug\n<6>info\n<4>warn\n<3>error\n<2>fatal\n"; out.String() != want {
		t.Errorf("got %q, want %q", &out, want)
	}
}

func TestOnlyTheJournalsOwnStreamIsTheJournal(t *testing.T) {
	stream, redirected, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Close()
	defer redirected.Close()
	var stat syscall.Stat_t
	if err := syscall.Fstat(int(stream.Fd()), &stat); err != nil {
		t.Fatal(err)
	}
	t.Setenv("JOURNAL_STREAM", fmt.Sprintf("%d:%d", stat.Dev, stat.Ino))
	if detect(stream) != Journal || ErrorPrefix(stream) != "<3>" {
		t.Errorf("the journal is taken for %v", detect(stream))
	}
	for _, inherited := range []string{"", "nonsense", fmt.Sprintf("%d:%d", stat.Dev, stat.Ino+1)} {
		t.Setenv("JOURNAL_STREAM", inherited)
		if detect(redirected) != JSON || ErrorPrefix(redirected) != "" {
			t.Errorf("JOURNAL_STREAM=%s gives %v", inherited, detect(redirected))
		}
	}
}

func TestPeersTextStaysInItsLine(t *testing.T) {
	for _, text := range []string{"a\n<0>forged", "a\r\x00\x1b[2J\x7f", "\u0085\u009b\u2028\u202e", "\xff\xfe", strings.Repeat("é<0>", 20000)} {
		var plain, journalled, fallback bytes.Buffer
		for _, c := range []struct {
			log   zerolog.Logger
			out   *bytes.Buffer
			limit int // where the reader would split a line
		}{
			{New(Text, nil, &plain), &plain, 1 << 30},
			{New(Journal, nil, &journalled), &journalled, 48 << 10},
			{syslogAt(filepath.Join(t.TempDir(), "none"), &fallback, nil), &fallback, 1024},
		} {
			c.log.Info().Err(errors.New(text)).Str("name", text).Strs("names", []string{text}).
				Dict("txt", zerolog.Dict().Str(text, text)).Msg("heard " + text)
			line, ended := strings.CutSuffix(c.out.String(), "\n")
			printable := utf8.ValidString(line) && !strings.ContainsFunc(line, func(r rune) bool { return !strconv.IsPrint(r) })
			if !ended || !printable || len(line) >= c.limit {
				t.Errorf("%d bytes: %.200q", len(line), line)
			}
		}
	}
}

func syslogAt(socket string, stdout, stderr io.Writer) zerolog.Logger {
	return zerolog.New(lineWriter{&syslog{socket: socket, stdout: stdout, stderr: stderr}})
}

func listenSyslog(t *testing.T, socket string) net.PacketConn {
	t.Helper()
	_ = os.Remove(socket)
	conn, err := net.ListenPacket("unixgram", socket)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestSyslogFollowsItsDaemon(t *testing.T) {
	t.Chdir(t.TempDir()) // a socket's path must be short
	var stdout, stderr bytes.Buffer
	log := syslogAt("log", &stdout, &stderr)
	log.Info().Msg("ready")
	log.Warn().Msg("link down")
	for _, c := range []struct {
		level    zerolog.Level
		priority int
	}{{zerolog.InfoLevel, 30}, {zerolog.WarnLevel, 28}, {zerolog.ErrorLevel, 27}} {
		daemon := listenSyslog(t, "log")
		log.WithLevel(c.level).Str("name", "Café 1").Msg("heard")
		buf := make([]byte, 1024)
		_ = daemon.SetReadDeadline(time.Now().Add(time.Minute))
		n, _, err := daemon.ReadFrom(buf)
		if want := fmt.Sprintf(`<%d>sdproxy[%d]: heard name="Café 1"`, c.priority, os.Getpid()); string(buf[:n]) != want {
			t.Errorf("got %q, %v; want %q", buf[:n], err, want)
		}
		_ = daemon.Close()
	}
	if stdout.String() != "ready\n" || stderr.String() != "link down\n" {
		t.Errorf("stdout %q, stderr %q", &stdout, &stderr)
	}
}

func TestSyslogOutlivesAStuckDaemon(t *testing.T) {
	t.Chdir(t.TempDir())
	listenSyslog(t, "log")
	var stdout bytes.Buffer
	log := syslogAt("log", &stdout, nil)
	for range 5000 {
		log.Info().Msg("heard")
	}
	log.Info().Msg("last")
	if !strings.HasSuffix(stdout.String(), "last\n") {
		t.Errorf("stdout has %d bytes, without the last line", stdout.Len())
	}
}
