// Package memory finds how much the process may use, so that what it keeps can be sized to fit.
package memory

import (
	"io/fs"
	"math"
	"os"
	"path"
	"runtime/debug"
	"runtime/metrics"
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

// Of Go's limit, work in progress may always take workShare. With more than fullShare in use, collecting garbage takes over the processor.
const workShare, fullShare = 0.1, 0.75

// HasRoom reports whether more may be begun beside work that holds so many bytes. What is in use is known as of the last collection.
func HasRoom(heldBytes int) bool {
	limitBytes := float64(debug.SetMemoryLimit(-1))
	if float64(heldBytes) < workShare*limitBytes {
		return true
	}
	used := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(used)
	return float64(used[0].Value.Uint64()+used[1].Value.Uint64()) < fullShare*limitBytes
}

// boxBytes returns the least of the machine's memory and the limits of the process's cgroups. It is infinite but on Linux.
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
		file, limits := map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}[controller]
		for group = path.Clean("/" + group); limits; group, limits = path.Dir(group), group != "/" {
			note(read(path.Join("sys/fs/cgroup", controller, group, file)), 1)
		}
	}
	return least
}
