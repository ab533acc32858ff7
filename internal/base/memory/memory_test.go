package memory

import (
	"math"
	"testing"
	"testing/fstest"
)

func TestTheTightestLimitCounts(t *testing.T) {
	const meminfo = "MemTotal:        1000000 kB\nMemFree:  5 kB\n"
	for want, files := range map[float64]map[string]string{
		math.Inf(1): {},
		1024e6:      {"proc/meminfo": meminfo, "proc/self/cgroup": "0::/\n", "sys/fs/cgroup/memory.max": "max\n"},
		512e6: {
			"proc/meminfo":                 meminfo,
			"proc/self/cgroup":             "0::/a/b\n",
			"sys/fs/cgroup/a/memory.max":   "512000000\n",
			"sys/fs/cgroup/a/b/memory.max": "max\n",
		},
		400e6: {
			"proc/self/cgroup":            "0::/a\n",
			"sys/fs/cgroup/a/memory.max":  "max\n",
			"sys/fs/cgroup/a/memory.high": "400000000\n",
		},
		256e6: {
			"proc/meminfo":     meminfo,
			"proc/self/cgroup": "5:cpu:/x\n4:memory:/docker/1\n",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": "256000000\n",
		},
	} {
		root := fstest.MapFS{}
		for name, text := range files {
			root[name] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := boxBytes(root); got != want {
			t.Errorf("%v: got %g", files, got)
		}
	}
}

func TestNewcomersAreRefusedBeforeThoseWhoAreWatching(t *testing.T) {
	availableBytes = func() float64 { return 1000 / heapShare }
	var huge, first, newcomer, watcher Claim
	if !huge.Grow(5000, Background) {
		t.Error("the only work in progress was refused")
	}
	huge.Release()
	if !first.Grow(350, Newcomer) || newcomer.Grow(100, Newcomer) || !watcher.Grow(100, Watching) ||
		watcher.Grow(100, Watching) {
		t.Errorf("%+v, %+v and %+v are held", first, newcomer, watcher)
	}
	first.Release()
	if !newcomer.Grow(100, Newcomer) {
		t.Error("a newcomer was refused after the memory had been given back")
	}
}
