package bridge

import (
	"slices"
	"time"
	"unique"

	"github.com/miekg/dns"

	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/wire"
)

// An input is a watch that feeds a view.
type input struct {
	view  *view
	watch source.Watch
	// askedAt is when its question first went out, and heardAt when a record last arrived.
	askedAt, heardAt stamp
	records          int32 // before any was hidden
	denied           bool  // the name's owner says that it has no such type
	queued           bool  // its next query waits for the source's budget
	seeking          bool  // it is there only to make the source ask
}

// A stamp is a time in a third of the space. Zero is the zero time.
type stamp time.Duration

func (b *Bridge) stamp(t time.Time) stamp {
	if t.IsZero() {
		return 0
	}
	return stamp(t.Sub(b.epoch))
}

func (b *Bridge) timeOf(s stamp) time.Time {
	if s == 0 {
		return time.Time{}
	}
	return b.epoch.Add(time.Duration(s))
}

func (in *input) asked() time.Time { return in.view.bridge().timeOf(in.askedAt) }
func (in *input) heard() time.Time { return in.view.bridge().timeOf(in.heardAt) }

func (v *view) follow(q wire.Question, effort source.Effort) { v.addInput(&input{view: v}, q, effort) }

// seek makes the source ask q, whose answers another input brings.
func (v *view) seek(q wire.Question) { v.addInput(&input{view: v, seeking: true}, q, source.Discover) }

func (v *view) addInput(in *input, q wire.Question, effort source.Effort) {
	s := v.scope
	name, ok := s.origin.toSource(q.Name)
	if !ok {
		return
	}
	if s.passive {
		effort = source.Overhear
	}
	options := source.Options{Effort: effort, Asker: v.asker.Value(), Notify: func() { v.bridge().notify(in) }}
	options.Statements = v.key.kind == answersView && !s.passive && !in.seeking
	in.watch = s.watch(wire.Question{Name: name, Type: q.Type}, options)
	v.inputs = append(v.inputs, in)
	in.read()
	in.heardAt = 0 // what was cached is no news
}

// seekAddresses asks for a host's addresses only while it has no usable one.
// Most hosts lack one family, and asking for that would never end.
func (v *view) seekAddresses() {
	switch {
	case v.scope.passive:
	case v.visible > 0:
		v.stopSeeking()
	case !v.isSeeking():
		v.seek(wire.Question{Name: v.key.Name, Type: dns.TypeA})
		v.seek(wire.Question{Name: v.key.Name, Type: dns.TypeAAAA})
	}
}

func (v *view) isSeeking() bool {
	return slices.ContainsFunc(v.inputs, func(in *input) bool { return in.seeking })
}

func (v *view) stopSeeking() {
	v.inputs = slices.DeleteFunc(v.inputs, func(in *input) bool {
		if in.seeking {
			in.close()
		}
		return in.seeking
	})
}

// read applies the source's news, and reports whether there was any.
func (in *input) read() (changed bool) {
	if in.watch == nil {
		return false
	}
	v := in.view
	changes, progress := in.watch.Take()
	in.askedAt, in.denied, in.queued = v.bridge().stamp(progress.Asked), progress.Denied, progress.Queued
	if v.key.Type == dns.TypeSRV && progress.Sender.IsValid() {
		v.sender = unique.Make(progress.Sender)
	}
	for _, c := range changes {
		switch {
		case v.isAlias(c.Type):
			if !v.takesAliases() {
				continue
			}
		case c.Removed:
			in.records--
		default:
			in.records, in.heardAt = in.records+1, v.bridge().stamp(time.Now())
		}
		if translated, ok := v.scope.fromSource(c.Record, v.key.Name); ok && !in.seeking {
			v.admit(wire.Change{Record: translated, Removed: c.Removed})
		}
	}
	if progress.Statement != nil {
		v.noteStatement(*progress.Statement)
	}
	v.wakePolls()
	return len(changes) > 0
}

func (in *input) close() {
	in.watch.Close()
	in.watch = nil
}
