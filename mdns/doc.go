// Package mdns speaks Multicast DNS (RFC 6762) on one link.
//
// A [Link] is the querier: it caches what it hears, and sends queries only
// while a [Watch] wants the answers. A [Responder] publishes records on a Link.
// The files of each are named querier_*.go and responder_*.go. They share the
// sockets, one lock, and receive.go. A bare § refers to RFC 6762.
//
// # The life of a record
//
// A watch begins a series of queries for its question. Each waits in the outbox
// for the link's budget. A response that passes the checks in receive.go puts
// the record in the cache, and the watches are notified. While one of them wants
// it, the record is asked for again before its TTL ends, and each answer renews
// it. It goes a second after a goodbye or a cache flush. Otherwise a wanted
// record goes only on evidence: queries that went out and were left unanswered.
// One that nobody wants just expires.
//
// A record that we publish begins in a [Group]. The responder probes for the
// group's name, announces the record twice, and answers with it until the group
// is withdrawn or loses its name. Then it says goodbye.
//
// # The querier's words
//
//   - A node is all that is known or asked about one name, an rrset one type of
//     it, and an entry one cached record.
//   - A series is the queries that are planned for one question (§5.2).
//   - An asker is whoever caused a query. Askers take turns in the outbox.
//   - A train is a query whose known answers take several packets (§7.2).
//   - A carrier is a PTR or SRV that is asked for because its answer brings
//     along a record that the device will not send by itself.
//   - A cue is a recent question or probe, which tells an answer from an
//     announcement.
//
// # The responder's words
//
//   - A claim is a group's hold on its name, from the first probe on.
//   - An offer is one record that is answered with. Claims may share it.
//   - A plan says when an offer goes to one destination, and a batch is the due
//     offers of one device.
//   - A one-shot is a query from a port other than 5353 (§5.1).
//   - A reflection is a proxy's copy that a reflector has brought back.
package mdns
