package doctor

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/sdproxy/sdproxy/internal/local"
	"github.com/sdproxy/sdproxy/internal/status"
	"github.com/sdproxy/sdproxy/wire"
)

// warnOfReflectors names the reflectors that the running proxy has caught. One
// breaks no step, so the walk goes on.
func (o *Options) warnOfReflectors(ctx context.Context) {
	var dial local.Dialer
	switch {
	case o.Running != nil:
		dial = o.Running.DialStatus
	case o.Config != nil && o.Config.Listen.Status != "":
		dial = local.TCP(o.Config.Listen.Status)
	default:
		return
	}
	var links []status.LinkJSON
	body, err := local.Get(ctx, dial, "/api/v1/links")
	if err != nil || json.Unmarshal(body, &links) != nil {
		return // the steps tell of a proxy that is not running
	}
	for _, l := range links {
		for _, reflector := range l.Reflectors {
			fmt.Fprintln(o.Out, "warning:", status.ReflectorWarning(wire.Printable(l.Interface), reflector))
		}
	}
}
