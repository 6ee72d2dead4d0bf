package simnet

import (
	"flag"
	"testing"

	"go.uber.org/goleak"
)

var seed = flag.Uint64("simnet.seed", 8766, "seeds the random delays of simulated links")

// SkipIfShort keeps a test that takes seconds out of go test -short.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("too long for -short")
	}
}

// Main runs a package's tests with a fixed seed for the property tests, unless
// -rapid.seed gives another, and fails if they leave a goroutine behind.
func Main(m *testing.M) {
	if flag.Lookup("rapid.seed") != nil {
		_ = flag.Set("rapid.seed", "8766")
		_ = flag.Set("rapid.nofailfile", "true")
	}
	goleak.VerifyTestMain(m)
}
