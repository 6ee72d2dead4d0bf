package daemon

import (
	"runtime/debug"
	"strings"
)

// stamped is set by the linker in packages.
var stamped string

// Version says which build this is.
func Version() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "devel"
}
