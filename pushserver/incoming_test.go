package pushserver_test

import (
	"slices"
	"testing"

	"github.com/sdproxy/sdproxy/dso"
	"github.com/sdproxy/sdproxy/internal/rig/simnet"
)

func TestRequestsThatComeTogetherAreAnsweredWhereverTheyAreCut(t *testing.T) {
	simulate(t, func(r *rig) {
		frames := dso.AppendFrame(dso.AppendFrame(nil, simnet.Hex(keepalive)), simnet.Hex(subscribe))
		first := 2 + len(simnet.Hex(keepalive))
		for cut := first; cut <= len(frames); cut++ {
			p := r.dial()
			_, _ = p.Write(frames[:cut])
			p.Expect(kept) // without waiting for the rest of the second
			_, _ = p.Write(frames[cut:])
			p.Expect(accepted)
		}
	})
}

func TestMoreRequestsThanAreReadAheadAreAnswered(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.dial()
		many := slices.Repeat(dso.AppendFrame(nil, simnet.Hex(keepalive)), 100)
		_, _ = p.Write(many)
		for range 100 {
			p.Expect(kept)
		}
	})
}
