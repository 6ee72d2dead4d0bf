// Package mdns speaks Multicast DNS (RFC 6762) on one link.
//
// A [Link] is the querier: it caches what it hears, and sends queries only
// while a [Watch] wants the answers. A [Responder] publishes records on a Link.
// The files of each are named querier_*.go and responder_*.go. They share the
// sockets, one lock, and receive.go. A bare § refers to RFC 6762.
//
// # A record that we hear
//
// A watch begins a series of queries for its question. Each waits in the outbox,
// where askers take turns at the link's budget. A response that passes the checks
// in receive.go puts the record in the cache, under the node of its name and the
// rrset of its type, and the watches are notified. While one of them wants the
// record, it is asked for again before its TTL ends. It goes by the rules of
// package reconfirm, or just expires if nobody wants it.
//
// A query lists the answers that we have, so that nobody repeats them. If they take
// several packets (§7.2), that is a train. A carrier of a record is the PTR or SRV
// that points at its name, which some devices must be asked for in its place.
//
// # A record that we publish
//
// It begins in a [Group], which makes a claim on its name. The responder probes
// for the name, and then has an offer for each record. An announcement, an answer
// or a goodbye is a plan to send an offer. Those that are due form a batch for each
// device, and the batches take turns in the send queue.
package mdns
