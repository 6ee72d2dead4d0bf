package logging

import (
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/rs/zerolog"
)

// A severity is how serious an event is to a system log (RFC 5424 §6.2.1). Lower is worse.
type severity int

const (
	severityCritical severity = 2
	severityError    severity = 3
	severityWarning  severity = 4
	severityInfo     severity = 6
	severityDebug    severity = 7
)

func severityOf(level zerolog.Level) severity {
	switch level {
	case zerolog.PanicLevel, zerolog.FatalLevel:
		return severityCritical
	case zerolog.ErrorLevel:
		return severityError
	case zerolog.WarnLevel:
		return severityWarning
	case zerolog.DebugLevel, zerolog.TraceLevel:
		return severityDebug
	default:
		return severityInfo
	}
}

// A systemLog takes lines of printable text, and adds the time itself.
type systemLog interface {
	send(s severity, line string) error
}

// A lineWriter turns each of zerolog's events into one line of a system log.
type lineWriter struct{ log systemLog }

func (w lineWriter) Write(event []byte) (int, error) { return w.WriteLevel(zerolog.NoLevel, event) }

func (w lineWriter) WriteLevel(level zerolog.Level, event []byte) (int, error) {
	var line strings.Builder
	console := zerolog.ConsoleWriter{Out: &line, NoColor: true, PartsOrder: []string{zerolog.MessageFieldName}, FormatPrepare: escapeEvent}
	if _, err := console.Write(event); err != nil {
		return 0, err
	}
	return len(event), w.log.send(severityOf(level), strings.TrimSuffix(line.String(), "\n"))
}

func textWriter(w io.Writer) io.Writer {
	console := zerolog.ConsoleWriter{Out: w, TimeFormat: time.RFC3339, NoColor: true, FormatPrepare: escapeEvent}
	if isTerminal(w) {
		console.TimeFormat = time.TimeOnly
		console.NoColor = os.Getenv("NO_COLOR") != ""
	}
	return console
}

// escapeEvent escapes what ConsoleWriter does not quote: the message, and the text in lists and objects.
func escapeEvent(event map[string]any) error {
	for name, value := range event {
		_, quoted := value.(string)
		if !quoted || name == zerolog.MessageFieldName {
			event[name] = escapeValue(value)
		}
	}
	return nil
}

func escapeValue(value any) any {
	switch value := value.(type) {
	case string:
		return escape(value)
	case []any:
		for i, item := range value {
			value[i] = escapeValue(item)
		}
	case map[string]any:
		escaped := make(map[string]any, len(value))
		for name, item := range value {
			escaped[escape(name)] = escapeValue(item)
		}
		return escaped
	}
	return value
}

// escape keeps a peer's text from ending a line or steering a terminal.
func escape(text string) string {
	var b strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// shorten cuts a line to limit bytes. journald and procd split a longer one,
// and its rest would pass for a line of its own.
func shorten(line string, limit int) string {
	const mark = "..."
	if len(line) <= limit {
		return line
	}
	return strings.ToValidUTF8(line[:limit-len(mark)], "") + mark
}
