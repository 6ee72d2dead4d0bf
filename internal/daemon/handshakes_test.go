package daemon

import (
	"testing"
	"time"
)

func TestOnlyRepeatedAbandonmentWarnsAndOnceAnHour(t *testing.T) {
	var a abandonments
	began := time.Now()
	for _, step := range []struct {
		minute      time.Duration
		logs, shows bool
	}{
		{0, false, false}, {20, false, false}, {40, false, false}, {41, false, false},
		{42, true, true}, {43, false, true}, {101, false, true},
		{110, false, false}, {111, true, true}, {200, false, false},
	} {
		now := began.Add(step.minute * time.Minute)
		if logs, shows := a.add(now), a.areRecent(now); logs != step.logs || shows != step.shows {
			t.Errorf("%+v: logs %v, shows %v", step, logs, shows)
		}
	}
}
