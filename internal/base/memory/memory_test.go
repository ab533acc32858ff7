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
		512e6:       {"proc/meminfo": meminfo, "proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/a/memory.max": "512000000\n", "sys/fs/cgroup/a/b/memory.max": "max\n"},
		256e6:       {"proc/meminfo": meminfo, "proc/self/cgroup": "5:cpu:/x\n4:memory:/docker/1\n", "sys/fs/cgroup/memory/memory.limit_in_bytes": "256000000\n"},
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
