// Package source is where a zone's records come from: a link, another proxy
// (package remote), or the configuration (package declared).
//
// The bridge opens a [Watch] for each question that it needs. The source notifies
// it of news, and the bridge takes the net change when it is ready. [Link] is the
// source for mDNS. The others keep their records in a [Set] for each name or
// question. A [List] joins the sources of one zone.
package source

import (
	"net/netip"
	"time"

	"github.com/sdproxy/sdproxy/internal/fair"
	"github.com/sdproxy/sdproxy/lookup"
	"github.com/sdproxy/sdproxy/mdns"
	"github.com/sdproxy/sdproxy/reconfirm"
	"github.com/sdproxy/sdproxy/wire"
)

// A Source has records. Its methods, and its watches', must not block.
type Source interface {
	Watch(q wire.Question, options Options) Watch
	// Reconfirm has a record verified, for the client that options describe.
	Reconfirm(r wire.Record, options Options) error
	// Provenance is zero for a record that the source does not have, or cannot vouch for.
	Provenance(r wire.Record) Provenance
}

// Provenance says who gave a record.
type Provenance struct {
	// IsDeclared is set if the configuration did.
	IsDeclared bool
	// Senders are hosts on the link.
	Senders []netip.Addr
}

// A Watch follows one question.
type Watch interface {
	// Take returns the net changes since the last call, and at first all that is
	// known. They are those of whole packets: every watch that one of them changed
	// has been notified by then.
	Take() ([]wire.Change, Progress)
	// Refresh has the question asked afresh, at the source's own rate. The reason
	// is [reconfirm.Wanted] or [reconfirm.Resolved]. It returns when the query is
	// due, or zero if there is none to wait for.
	Refresh(why reconfirm.Reason, asker fair.Party) time.Time
	Close()
}

// Options says for whom a question is followed, and how keenly.
type Options struct {
	// Notify is called when Take has news. The source is locked during the call.
	Notify func()
	Effort Effort
	Asker  fair.Party
	Relay
	// Statements asks for [mdns.Progress.Statement].
	Statements bool
}

// Relay is what another proxy is told of a client.
type Relay struct {
	// Hops counts the proxies that have relayed its question already.
	Hops    uint8
	Purpose lookup.Purpose
}

// Effort is how much a watch makes its source ask.
type Effort = mdns.Effort

// The efforts.
const (
	Discover = mdns.Discover
	Maintain = mdns.Maintain
	Overhear = mdns.Overhear
)

// A Statement is the records that a device has just stood by.
type Statement = mdns.Statement

// Progress says how far a source has got with a question. Until Asked is set, an
// empty answer means nothing. Only a link has senders, statements and a queue.
type Progress struct {
	mdns.Progress
	// Owned is set if the name is this source's alone, in a [List].
	Owned bool
}
