package inventory

import (
	"fmt"
	"testing"

	"github.com/sdproxy/sdproxy/wire"
)

func TestSleepersAreBounded(t *testing.T) {
	var s Sleepers
	iot, lab := wire.MustName("iot.example"), wire.MustName("lab.example")
	isGone := func(wire.Name) bool { return false }
	s.note(lab, Sleeper{MAC: "lab"}, isGone)
	s.note(iot, Sleeper{MAC: "tv"}, isGone)
	for i := range maxSleepers {
		s.note(iot, Sleeper{MAC: "many names", Host: wire.MustName(fmt.Sprint("host", i))}, isGone)
	}
	if tv, many := s.At(iot, "tv"), s.At(iot, "many names"); len(tv) != 1 || len(many) != maxOnOneMAC {
		t.Errorf("%d and %d are remembered", len(tv), len(many))
	}
	for i := range maxSleepers {
		s.note(iot, Sleeper{MAC: fmt.Sprint(i)}, isGone)
	}
	if len(s.byZone[iot]) != maxSleepers || len(s.At(iot, "tv")) > 0 || len(s.At(lab, "lab")) != 1 {
		t.Errorf("%d on iot, and %d on lab", len(s.byZone[iot]), len(s.byZone[lab]))
	}
}
