// Package memory finds how much the process may use, so that what it keeps can be sized to fit.
package memory

import (
	"io/fs"
	"math"
	"os"
	"path"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
)

// The usual limits are meant for a machine with this much or more.
const ampleBytes = 2e9

// heapShare leaves the rest to sockets' buffers and the files in use.
const heapShare = 0.75

var availableBytes = sync.OnceValue(func() float64 {
	return min(boxBytes(os.DirFS("/")), float64(debug.SetMemoryLimit(-1))/heapShare)
})

// Scaled returns a limit that suits a large machine, made smaller in proportion on a small one.
func Scaled(usual int64) int64 {
	return int64(float64(usual) * min(1, max(0.1, availableBytes()/ampleBytes)))
}

// ForObjects returns how much to spend on copies of hot objects, in bytes that make whole MB.
// On a small machine it shrinks faster than the tables, for a file in the kernel's cache is nearly as quick.
func ForObjects() int64 { return Scaled(Scaled(256)) * 1e6 }

// LimitHeap has garbage collected sooner as memory runs out, unless GOMEMLIMIT is set.
func LimitHeap() {
	if limit := availableBytes() * heapShare; limit < 1<<60 && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(limit))
	}
}

// limitFiles are those of a cgroup, by its controller. Past memory.high, the kernel slows a process to a crawl.
var limitFiles = map[string][]string{"": {"memory.max", "memory.high"}, "memory": {"memory.limit_in_bytes"}}

// boxBytes returns the least of the machine's memory and the limits of the process's cgroups. It is infinite but on
// Linux.
func boxBytes(root fs.FS) float64 {
	read := func(name string) string { text, _ := fs.ReadFile(root, name); return string(text) }
	least := math.Inf(1)
	note := func(text string, unitBytes float64) {
		if n, err := strconv.ParseFloat(strings.TrimSpace(text), 64); err == nil && n > 0 {
			least = min(least, n*unitBytes)
		}
	}
	total, _, _ := strings.Cut(strings.TrimPrefix(read("proc/meminfo"), "MemTotal:"), "kB")
	note(total, 1<<10)
	for line := range strings.Lines(read("proc/self/cgroup")) {
		_, rest, _ := strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(rest, ":")
		for _, file := range limitFiles[controller] {
			for folder := path.Clean("/" + group); ; folder = path.Dir(folder) {
				note(read(path.Join("sys/fs/cgroup", controller, folder, file)), 1)
				if folder == "/" {
					break
				}
			}
		}
	}
	return least
}
