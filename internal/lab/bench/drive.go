package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// The script goes round the requests in a file or, with a first number, asks for ever new segments.
// Viewers share the connections, so where that matters they name themselves: one who is unclear is never stepped up.
const script = `local title, first, named, n, prepared = %d, %d, %t, 0, {}
local function format(viewer, path, name, value)
  local header = {Host = wrk.host .. ":" .. wrk.port, ["CMCD-Session"] = named and 'sid="' .. viewer .. '"' or nil,
    ["User-Agent"] = "Mozilla/5.0 (X11; viewer " .. viewer .. ") Gecko/20100101 Firefox/140.0"}
  if name and name ~= "" then header[name] = value end
  return wrk.format("GET", path, header)
end
function init()
  for line in io.lines(%q) do prepared[#prepared + 1] = format(line:match("(%%d+) (%%S+) ([^:]*):?(.*)")) end
end
function request()
  n = n + 1
  if first > 0 then return format(n %% 32, "/title-" .. title .. "/0/" .. (first + n) .. ".m4s") end
  return prepared[n %% #prepared + 1]
end
function done(s)
  local e = s.errors
  io.write(string.format("RESULT %%d %%d %%d %%d\n", s.requests, s.duration, s.bytes,
  e.connect + e.read + e.write + e.status + e.timeout))
end
`

// A result is one server's turn.
type result struct {
	requests, seconds, sizeBytes, cpuSec float64
	// deletingSec is the processor time that it took afterwards to get back within its limit on disk. It counts as part
	// of the turn.
	deletingSec float64
}

func (r result) perSec() float64 { return r.requests / (r.seconds + r.deletingSec) }

// the bench has made the certificate itself
var warmer = &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}

func warm(ctx context.Context, base string, l load) error {
	paths := l.manifests()
	for _, label := range l.cached() {
		paths = append(paths, label.Path())
	}
	if l.kind == ranges {
		paths = append(paths, filmPath)
	}
	for _, path := range paths {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+path, nil)
		if err != nil {
			return err
		}
		if l.kind == guarded {
			request.Header.Set("Cookie", cookie)
		}
		response, err := warmer.Do(request)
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

// drive fails on any error that the load generator counts. Where the policy chooses to fetch, that counts against the
// virtual load.
func drive(ctx context.Context, dir string, s *server, l load, round int) (r result, err error) {
	const turnSec = 2
	if err := warm(ctx, l.base(s), l); err != nil {
		return r, err
	}
	syscall.Sync() // or this server would pay for writing out the files of the one before
	beforeSec := cpuSec(s.cmd.Process.Pid)
	if r, err = generate(ctx, dir, s, l, round, turnSec); err != nil {
		return r, err
	}
	r.cpuSec = cpuSec(s.cmd.Process.Pid) - beforeSec
	if l.kind == misses && diskBytes(s.dir) > slack*cacheBytes {
		err = awaitLimit(ctx, s.dir)
		r.deletingSec = cpuSec(s.cmd.Process.Pid) - beforeSec - r.cpuSec
	}
	return r, err
}

func (l load) base(s *server) string {
	if l.protocol == "http" {
		return "http://" + s.address
	}
	return "https://" + s.address
}

func generate(ctx context.Context, dir string, s *server, l load, round, turnSec int) (result, error) {
	if l.protocol == "h2" {
		return runH2load(ctx, dir, l.base(s), l, turnSec)
	}
	return runWrk(ctx, dir, l.base(s), l, round, turnSec)
}

// slack allows for folders and indexes, which no limit counts.
const slack = 1.1

func diskBytes(dir string) (total float64) {
	const blockBytes = 4096
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, _ error) error {
		if info, err := os.Lstat(path); err == nil && !entry.IsDir() && filepath.Ext(path) != ".db" {
			total += float64((info.Size() + blockBytes - 1) / blockBytes * blockBytes)
		}
		return nil
	})
	return total
}

// awaitLimit is for nginx, which writes first and deletes up to ten seconds later.
func awaitLimit(ctx context.Context, dir string) error {
	for deadline := time.Now().Add(2 * time.Minute); diskBytes(dir) > slack*cacheBytes; time.Sleep(200 *
		time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return fmt.Errorf("it still holds %.1f GB", diskBytes(dir)/1e9)
		}
	}
	return nil
}

func onLoadCore(ctx context.Context, args ...string) (string, error) {
	text, err := exec.CommandContext(ctx, "taskset", append([]string{"-c", loadCore}, args...)...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", args[0], err, text)
	}
	return string(text), nil
}

func runWrk(ctx context.Context, dir, base string, l load, round, turnSec int) (r result, err error) {
	first, list := 0, []byte(nil)
	if l.kind == misses {
		first = (round + 1) * 1e6
	}
	for _, a := range l.asks() {
		path, field := l.request(a)
		list = fmt.Appendln(list, a.viewer, path, field)
	}
	lua := fmt.Appendf(nil, script, l.title, first, l.kind == virtual || l.kind == mix, dir+"/asks")
	if err := errors.Join(os.WriteFile(dir+"/asks", list, 0o600),
		os.WriteFile(dir+"/load.lua", lua, 0o600)); err != nil {
		return r, err
	}
	text, err := onLoadCore(ctx, "wrk", "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", turnSec), "--timeout",
		"10s", "-s", dir+"/load.lua", base)
	if err != nil {
		return r, err
	}
	var microseconds, failures float64
	_, line, _ := strings.Cut(text, "RESULT ")
	if _, err := fmt.Sscan(line, &r.requests, &microseconds, &r.sizeBytes, &failures); err != nil || failures > 0 {
		return r, fmt.Errorf("wrk says:\n%s", text)
	}
	r.seconds = microseconds / 1e6
	return r, nil
}

var h2loadSays = regexp.MustCompile(
	`(?s)Application protocol: h2.* (\d+) succeeded, 0 failed, 0 errored, 0 timeout.*traffic: \S+ \((\d+)\) total`)

// runH2load has each connection go through the title, with one request at a time.
func runH2load(ctx context.Context, dir, base string, l load, turnSec int) (r result, err error) {
	var list []byte
	for _, label := range l.cached() {
		list = fmt.Appendln(list, base+label.Path())
	}
	if err := os.WriteFile(dir+"/asks", list, 0o600); err != nil {
		return r, err
	}
	text, err := onLoadCore(ctx, "h2load", fmt.Sprint("-c", connections), "-m1", fmt.Sprint("-D", turnSec), "-i",
		dir+"/asks",
		"-H", "User-Agent: Mozilla/5.0 (X11; Linux) Gecko/20100101 Firefox/140.0")
	if err != nil {
		return r, err
	}
	figures := h2loadSays.FindStringSubmatch(text)
	if figures == nil {
		return r, fmt.Errorf("h2load says:\n%s", text)
	}
	r.requests, _ = strconv.ParseFloat(figures[1], 64)
	r.sizeBytes, _ = strconv.ParseFloat(figures[2], 64)
	r.seconds = float64(turnSec)
	return r, nil
}
