package bridge

import (
	"github.com/sdproxy/sdproxy/internal/source"
	"github.com/sdproxy/sdproxy/lookup"
)

// noteStatement keeps a device's latest word until v is published.
func (v *view) noteStatement(s source.Statement) {
	out := v.outlet
	if out == nil || len(out.subscribers) == 0 {
		return
	}
	s.Announced = s.Announced || out.statement != nil && out.statement.Announced
	out.statement = &s
	v.markChanged()
}

// takeStatement puts into update what v shows of the device's latest word.
func (v *view) takeStatement(update *lookup.Update) {
	s := v.outlet.statement
	if s == nil {
		return
	}
	v.outlet.statement = nil
	taken := map[*entry]bool{} // different records can translate to one
	for _, r := range s.Records {
		translated, ok := v.scope.fromSource(r, v.key.Name)
		if !ok {
			continue
		}
		if e, ok := v.entries.Get(keyOf(translated)); ok && e.visible && !taken[e] {
			taken[e] = true
			update.Current = append(update.Current, e.Record)
		}
	}
	update.Announced = s.Announced && len(update.Current) > 0
}
