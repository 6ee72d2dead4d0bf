// Package bridge turns what is on links into DNS zones (RFC 8766).
//
// # The life of a record
//
// A client asks for _ipp._tcp.iot.home.arpa. The layout routes the question to
// its zone, and package access gives the client a scope. The scope opens a view
// of the question, whose input watches _ipp._tcp.local at the zone's source.
//
// A printer answers. The source notifies the inbox, the input reads the PTR, and
// the view translates and judges it. It becomes an entry, but stays hidden behind
// its gate, the view of its SRV, which in turn waits for a usable address. Once
// the gates have opened and the packet has ended, the view publishes the PTR to
// its subscribers. A query's poll answers when the responders have had their
// time, and that answer is kept, prepared, until something in it changes.
//
// The printer says goodbye. Its SRV goes, the gate closes, and the subscribers are
// told that the PTR has gone. When its last user leaves, a view closes, and the
// source stops asking.
//
// # Words
//
//   - A layout is a [Config] arranged for look-ups. An origin is one [Zone] in it.
//   - A scope is all the clients that see an origin, or a merge, alike.
//   - A view is the live answers to one question in one scope. Its inputs are
//     watches on the source, and its outlet has its subscribers and its poll.
//   - An entry is a record in a view. Its gate is another view, without whose
//     records it is hidden. After a reload, one that was showing is presumed
//     until a new gate has had time to fill.
//   - A voucher is a visible service that points at a host. Under a rule that
//     restricts, a host shows only while it has one.
//   - A poll keeps a view open for ordinary queries.
//   - Demand is a client's question that has the source asked afresh.
package bridge
