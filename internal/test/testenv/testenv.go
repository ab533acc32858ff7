// Package testenv finds the programs and public data that some tests need.
// Without them such a test is skipped, except in CI, where it fails.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Missing skips the test, or fails it when CI is set.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatalf("CI needs %s", what)
	}
	tb.Skipf("needs %s", what)
}

// Data returns a path below TEST_DATA_SETS.
func Data(tb testing.TB, elem ...string) string {
	tb.Helper()
	root := os.Getenv("TEST_DATA_SETS")
	path := filepath.Join(append([]string{root}, elem...)...)
	if _, err := os.Stat(path); root == "" || err != nil {
		Missing(tb, filepath.Join(elem...)+" in the folder named by TEST_DATA_SETS")
	}
	return path
}

// Program returns the path of the first of the named programs that is installed.
func Program(tb testing.TB, names ...string) string {
	tb.Helper()
	for _, name := range names {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Missing(tb, names[0]+" on PATH")
	return ""
}
