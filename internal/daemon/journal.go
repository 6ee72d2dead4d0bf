package daemon

import "github.com/rs/zerolog"

// A journal is where the parts say what has happened, from any goroutine.
type journal struct {
	log     zerolog.Logger
	sampled zerolog.Logger // for what clients or devices can cause at will
	note    func(string)
}

// event logs something that the status page shows too.
func (j journal) event(entry *zerolog.Event, text string) {
	entry.Msg(text)
	j.note(text)
}

func describe(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
