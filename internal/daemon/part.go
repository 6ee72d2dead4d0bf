package daemon

import (
	"context"

	"github.com/sdproxy/sdproxy/internal/report/status"
)

// A part is one feature of the proxy. Parts are prepared and applied in the order
// of their list, and stopped in reverse. Their methods are never called at once.
type part interface {
	// prepare does all that can fail, and leaves with the revision how to undo it.
	prepare(*revision) error
	// apply follows the plan, and keeps what has not changed.
	apply(*revision)
	// report adds to a snapshot, also before the first apply. The functions that
	// it leaves there are called from any goroutine, and even after stop.
	report(*status.State)
	// stop waits for nobody once its context has ended.
	stop(context.Context, parting)
}

// A parting is what becomes of the things that the proxy has published.
type parting int

const (
	sayGoodbye parting = iota
	handOver           // to the next start
)

// infallible is embedded in the parts that have nothing to prepare.
type infallible struct{}

func (infallible) prepare(*revision) error { return nil }
