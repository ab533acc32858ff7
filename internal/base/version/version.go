// Package version says which build is running.
package version

import "runtime/debug"

// release is set by the linker in released builds.
var release string

// String returns the release, or else the commit that was built.
func String() string {
	if info, ok := debug.ReadBuildInfo(); release == "" && ok {
		return info.Main.Version
	}
	return release
}
