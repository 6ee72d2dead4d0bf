package dnssec

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"testing"
	"time"

	"github.com/sdproxy/sdproxy/wire"
)

func TestASignatureIsReplacedWhenOldOrFromTheFuture(t *testing.T) {
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	apex := wire.MustName("z")
	for age, reused := range map[time.Duration]bool{time.Hour: true, 7 * time.Hour: false, -2 * time.Hour: false} {
		s, _ := New(key)
		first, _ := s.Sign(apex, s.Keys(apex))
		for id, sig := range s.recent {
			s.recent[id] = signature{sig.data, sig.made.Add(-age)}
		}
		second, err := s.Sign(apex, s.Keys(apex))
		if err != nil || (second == first) != reused {
			t.Errorf("age %v: reused is %v, %v", age, second == first, err)
		}
	}
}
