package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"github.com/nearhit/nearhit/internal/lab/synth"
)

// 32 viewers each go through the hot segments in order or, with a first number, ask for ever new ones.
// They share the connections, so for the virtual load they name themselves: a viewer who is unclear is never stepped up.
const script = `local title, first, hot, named, n, prepared = %d, %d, %d, %t, 0, {}
local function format(viewer, segment)
  return wrk.format("GET", "/title-" .. title .. "/0/" .. segment .. ".m4s", {Host = wrk.host .. ":" .. wrk.port, ["User-Agent"] = "Mozilla/5.0 (X11; viewer " .. viewer .. ") Gecko/20100101 Firefox/140.0",
    ["CMCD-Session"] = named and 'sid="' .. viewer .. '"' or nil})
end
function init()
  for i = 0, 32 * hot - 1 do prepared[i] = format(i %% 32, (math.floor(i / 32) + 2 * (i %% 32)) %% hot) end
end
function request()
  n = n + 1
  if first > 0 then return format(n %% 32, first + n) end
  return prepared[n %% (32 * hot)]
end
function done(s, latency)
  local e = s.errors
  io.write(string.format("RESULT %%d %%d %%d %%d %%d\n", s.requests, s.duration, s.bytes, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
`

type result struct{ perSec, p99MS, cpuSecPerGB float64 }

func warm(ctx context.Context, s *server, title int) error {
	paths := []string{synth.ManifestPath(title)}
	for segment := 0; segment < hotSegments && loads[title].warmRung >= 0; segment++ {
		paths = append(paths, synth.Label{Title: title, Segment: segment, Rung: loads[title].warmRung}.Path())
	}
	for _, path := range paths {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+s.address+path, nil)
		if err != nil {
			return err
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, response.Body)
		_ = response.Body.Close()
		if err != nil || response.StatusCode != http.StatusOK {
			return fmt.Errorf("warming %s: %s (%w)", path, response.Status, err)
		}
	}
	return nil
}

// drive fails on any error that wrk counts. Where the policy chooses to fetch, that counts against the virtual load.
func drive(ctx context.Context, dir string, s *server, title, round int) (result, error) {
	first := 0
	if loads[title].warmRung < 0 {
		first = (round + 1) * 1e6
	}
	if err := warm(ctx, s, title); err != nil {
		return result{}, err
	}
	if err := os.WriteFile(dir+"/load.lua", fmt.Appendf(nil, script, title, first, hotSegments, loads[title].warmRung > 0), 0o600); err != nil {
		return result{}, err
	}
	syscall.Sync() // or this server would pay for writing out the files of the one before
	beforeSec := cpuSec(s.cmd.Process.Pid)
	text, err := exec.CommandContext(ctx, "taskset", "-c", loadCore, "wrk", "-t1", "-c32", "-d2s", "--timeout", "10s", "-s", dir+"/load.lua", "http://"+s.address).CombinedOutput()
	if err != nil {
		return result{}, fmt.Errorf("wrk: %w: %s", err, text)
	}
	var requests, microseconds, sizeBytes, p99, failures float64
	_, line, _ := strings.Cut(string(text), "RESULT ")
	if _, err := fmt.Sscan(line, &requests, &microseconds, &sizeBytes, &p99, &failures); err != nil || failures > 0 {
		return result{}, fmt.Errorf("wrk says:\n%s", text)
	}
	return result{requests / microseconds * 1e6, p99 / 1e3, (cpuSec(s.cmd.Process.Pid) - beforeSec) / (sizeBytes / 1e9)}, nil
}
