package main

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A server is a process, with its children, that listens on loopback.
type server struct {
	name, address string
	dir           string // of its cache
	cmd           *exec.Cmd
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// start runs what command returns for a free address on the given cores, and waits until it listens.
func start(ctx context.Context, name, cores string, command func(address string) ([]string, error)) (*server, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	args, err := command(address)
	if err != nil {
		return nil, err
	}
	if _, err := exec.LookPath(args[0]); err != nil {
		return nil, fmt.Errorf("%w; on Debian: apt-get install nginx varnish wrk nghttp2-client", err)
	}
	s := &server{name: name, address: address, cmd: exec.Command("taskset", append([]string{"-c", cores}, args...)...)}
	var said bytes.Buffer
	s.cmd.Stderr = &said
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := s.cmd.Start(); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline) &&
		ctx.Err() == nil; time.Sleep(50 * time.Millisecond) {
		if conn, err := net.Dial("tcp", address); err == nil {
			return s, conn.Close()
		}
	}
	s.stop()
	return nil, fmt.Errorf("%s did not start: %s", name, &said)
}

func (s *server) stop() {
	_ = s.cmd.Process.Signal(syscall.SIGTERM)
	_ = s.cmd.Wait()
}

// cpuSec returns the processor time of a process and its children so far.
func cpuSec(pid int) (sec float64) {
	const ticksPerSec = 100
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:])); len(fields) > 12 {
		for _, field := range fields[11:13] {
			ticks, _ := strconv.ParseFloat(field, 64)
			sec += ticks / ticksPerSec
		}
	}
	others, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, path := range others {
		if status, _ := os.ReadFile(path); strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) {
			child, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			sec += cpuSec(child)
		}
	}
	return sec
}

// nginx returns a command for one worker. In settings, LISTEN stands for its address and DIR for its folder.
func nginx(dir, settings string) func(string) ([]string, error) {
	return func(address string) ([]string, error) {
		text := strings.NewReplacer("LISTEN", address, "DIR", dir).Replace(
			`daemon off; worker_rlimit_nofile 16384; worker_processes 1; pid DIR/pid; error_log stderr error;
events { worker_connections 4096; }
http {
  access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000; open_file_cache max=4000;
  client_body_temp_path DIR/t1; proxy_temp_path DIR/t2; fastcgi_temp_path DIR/t3; uwsgi_temp_path DIR/t4;
  scgi_temp_path DIR/t5;
` + settings + "\n}\n")
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return nil, err
		}
		return []string{"nginx", "-e", "stderr", "-c", dir + "/nginx.conf"},
			os.WriteFile(dir+"/nginx.conf", []byte(text), 0o600)
	}
}

// nginxCache is proxy_cache, tuned for a long link: it keeps its connections to the origin, and viewers share a fetch
// even if that is slow. listenOptions follow its address.
func nginxCache(dir, origin string, sizeBytes int64, listenOptions string) func(string) ([]string, error) {
	return nginx(dir, fmt.Sprintf(
		`proxy_cache_path DIR/cache levels=1:2 keys_zone=video:64m max_size=%d inactive=1d use_temp_path=off
		manager_files=10000 manager_sleep=1ms;
upstream origin { server %s; keepalive 256; }
server { listen LISTEN %s; location / {
  proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection "";
  proxy_cache video; proxy_cache_key $uri; proxy_cache_lock on;
  proxy_cache_lock_timeout 30s; proxy_cache_lock_age 30s;
} }`, sizeBytes, origin, listenOptions))
}
