// Package pushserver serves ordinary DNS over UDP, TCP and TLS, and DNS Push
// (RFC 8765 over RFC 8490), from a [Backend].
//
// # The life of a session
//
// A client connects. It is admitted by its address and interface, counted against
// the quota of sessions, and given a place among the TLS handshakes. Then one
// reader handles its messages in order. A SUBSCRIBE goes to the backend, whose
// first update queues the response and the present answers. Later updates are only
// queued; the flusher writes them, and never waits for the client. If the client
// falls behind, they collapse to their net effect.
//
// The session ends when the client closes, a deadline passes or a message is
// fatal. A shutdown, or a reload that denies the client, first dismisses it. Each
// way leads to session.end, which cancels the subscriptions and frees the quotas.
//
// # Words
//
//   - session: one TCP or TLS connection, with or without DSO.
//   - state: where a session is in that life. Its stage is how far DSO has come.
//   - dismiss: ask a client to leave, by a Retry Delay if it speaks DSO.
//   - shed: admitted over the limit, only to be told when to come back.
//   - stream: a connection whose Write never waits. What the kernel has not taken
//     is its backlog, which the client is owed.
//   - overlap: the records that two subscriptions of one session both match.
//   - screen: decide a query at once, by a refusal or a prepared answer.
//   - fault: a client's error that resets the connection.
package pushserver
