// Package version says which build this is.
package version

import (
	"runtime/debug"
	"strings"
)

// stamped is set by the linker in packages.
var stamped string

// String returns the version.
func String() string {
	if stamped != "" {
		return stamped
	}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "devel"
}
