package filler

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cache"
)

const maxListBytes = 1 << 20

// IsURL reports whether a list is to be fetched, and is no file.
func IsURL(from string) bool { return strings.Contains(from, "://") }

// ReadFile returns the titles that a file names.
func ReadFile(path string) ([]string, error) {
	text, err := textfile.ReadFile(path, maxListBytes)
	if err != nil {
		return nil, fmt.Errorf("--fill-from: %w", err)
	}
	return parseList(text)
}

// parseList passes over empty lines and comments.
func parseList(text []byte) (targets []string, err error) {
	for number, line := range strings.Split(string(text), "\n") {
		switch line = strings.Trim(strings.TrimSpace(line), `"`); {
		case line == "", line[0] == '#':
		case line[0] != '/' && !IsURL(line):
			return nil, fmt.Errorf("--fill-from: line %d is %.60q; write one manifest on each line, "+
				"as a path that starts with / or as a URL", number+1, line)
		default:
			targets = append(targets, line)
		}
	}
	return targets, nil
}

// readList returns nothing if the list cannot be read, and notes why.
func (f *Filler) readList(ctx context.Context) (targets []string) {
	var err error
	switch from := f.settings.Load().From; {
	case IsURL(from):
		targets, err = f.fetchList(ctx, from)
	case from != "":
		targets, err = ReadFile(from)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.listProblem = ""; err != nil {
		f.listProblem = err.Error()
	}
	return targets
}

// fetchList asks the origin at most once in ten minutes.
func (f *Filler) fetchList(ctx context.Context, url string) ([]string, error) {
	if f.list.url == url && time.Since(f.list.readAt) < 10*time.Minute {
		return f.list.targets, f.list.err
	}
	text, err := f.fetchText(ctx, url)
	f.list.url = url
	f.list.readAt = time.Now()
	f.list.err = err
	if err == nil {
		f.list.targets, f.list.err = parseList(text)
	}
	return f.list.targets, f.list.err
}

func (f *Filler) fetchText(ctx context.Context, url string) ([]byte, error) {
	address, err := f.edge.Keys.AddressOfTarget(url)
	var e *cache.Entry
	if err == nil {
		r := f.edge.Keys.CredentialsOf(address, nil).Request(address)
		r.Yields = true
		e, err = f.edge.Cache.Forward(ctx, http.MethodGet, r)
	}
	if err != nil {
		return nil, fmt.Errorf("--fill-from must lie at an --origin that answers: %w", err)
	}
	defer e.Close()
	text, err := e.Bytes(maxListBytes)
	if err != nil || e.Response.Status != http.StatusOK {
		return nil, fmt.Errorf("--fill-from: the origin answered %d, or with more than 1 MiB", e.Response.Status)
	}
	return textfile.Read(bytes.NewReader(text), maxListBytes)
}

// A fetchedList belongs to Run.
type fetchedList struct {
	url     string
	readAt  time.Time
	targets []string
	err     error
}
