package drafts

// A translating connection reads a whole message before it passes any of it on,
// and answers some messages itself. So the server cannot time the session by the
// bytes that it reads, and is told.

// A Conn is a translating connection that reports to its session.
type Conn interface {
	// Attach is called once, before the first Read.
	Attach(Session)
}

// A Session is the server's side of a [Conn]. Only Read may call it.
type Session interface {
	// MessageBegan starts the time limit on the rest of a message.
	MessageBegan()
	// MessageEnded stops it, for a message of which nothing is passed on.
	MessageEnded()
	// NoteRequest counts as a DSO request that needs no response. It resets both
	// timers (RFC 8490 §6.3), and unidirectional messages may follow it (§5.1).
	NoteRequest()
}

// A Fault is an error from Read that has the server reset the connection
// (RFC 8490 §5.3). A session that has been asked to leave ignores it, and reads on.
type Fault string

func (f Fault) Error() string { return string(f) }
