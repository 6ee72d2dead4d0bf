// Package bridge turns what is on links into DNS zones (RFC 8766).
//
// # The life of a record
//
// A client asks for _ipp._tcp.iot.home.arpa. The layout, which is the [Config]
// arranged for look-ups, routes the question to its zone. Package access puts the
// client in a scope, with all who see that zone alike. The scope opens a view, the
// live answers to that question, which watches _ipp._tcp.local at the zone's sources.
//
// A printer answers. The source notifies the inbox, and the view takes the PTR,
// translates it and has it judged. It becomes an entry, but stays hidden behind a
// gate: the view of its SRV, which in turn waits for a usable address. Once the
// gates have opened and the packet has ended, the view publishes the PTR to its
// subscribers, which are DNS Push sessions and mirrors.
//
// A rule adds conditions. A host may wait for a view that counts the visible services
// which vouch for it, and any record for the zone's survey to know its device (vet.go).
// Only a view that faces clients has an outlet, which holds them.
//
// An ordinary query keeps its view open through a poll, which answers when the
// responders have had their time. That answer is kept, prepared, until something
// in it changes. Any question may have the source asked afresh (refresh.go).
//
// The printer says goodbye. Its SRV goes, the gate closes, and the subscribers are
// told that the PTR has gone. When its last user leaves, a view closes, and the
// source stops asking.
package bridge
