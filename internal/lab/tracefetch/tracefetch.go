// Package tracefetch downloads the public trace sets and splits them into
// train and test, so that no route or household is in both.
package tracefetch

import (
	"archive/zip"
	"bytes"
	"context"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/traces"
)

const (
	maxArchiveBytes = 1 << 30
	maxFileBytes    = 64 << 20
)

var (
	routeLink = regexp.MustCompile(`href="(?:\./)?((?:bus|car|ferry|metro|train|tram)\.[\w.-]+)/?"`)
	logLink   = regexp.MustCompile(`href="(?:\./)?(report\.[\w.-]+\.log)"`)
	fccName   = regexp.MustCompile(`^trace_(\d+)_http[\w.-]+$`)
)

// A Fetcher fills Dir/train/FAMILY and Dir/test/FAMILY. It can be run again after a failure.
type Fetcher struct {
	Dir     string
	Notef   func(format string, args ...any)
	Written int
}

// HSDPA reads a folder index of routes. The ferry and the trains are the test set.
func (f *Fetcher) HSDPA(ctx context.Context, indexURL string) error {
	indexURL = strings.TrimSuffix(indexURL, "/") + "/"
	routes, err := links(ctx, indexURL, routeLink)
	if err != nil {
		return fmt.Errorf("HSDPA: %w; name a mirror with --hsdpa-url", err)
	}
	for i, route := range routes {
		f.Notef("HSDPA route %d of %d: %s", i+1, len(routes), route)
		if err := f.route(ctx, indexURL+route+"/", route); err != nil {
			return fmt.Errorf("HSDPA: %w; run the command again to go on", err)
		}
	}
	return nil
}

func (f *Fetcher) route(ctx context.Context, routeURL, route string) error {
	logs, err := links(ctx, routeURL, logLink)
	if err != nil {
		return err
	}
	for _, name := range logs {
		to := f.place(strings.HasPrefix(route, "ferry") || strings.HasPrefix(route, "train"), "hsdpa", route+"."+name)
		if _, err := os.Stat(to); err == nil {
			f.Written++
			continue
		}
		data, err := get(ctx, routeURL+name, maxFileBytes)
		if err != nil {
			return err
		}
		if err := f.keep(to, data); err != nil {
			return err
		}
	}
	return nil
}

// FCC reads a zip archive. One household in four, by a hash of its number, is the test set.
func (f *Fetcher) FCC(ctx context.Context, archiveURL string) error {
	f.Notef("FCC: downloading %s", archiveURL)
	data, err := get(ctx, archiveURL, maxArchiveBytes)
	if err != nil {
		return fmt.Errorf("FCC: %w; name a mirror with --fcc-url", err)
	}
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if archive == nil {
		return fmt.Errorf("FCC: %s is no zip archive (%w); name one with --fcc-url", archiveURL, err)
	}
	seen := map[string]bool{}
	for _, file := range archive.File {
		name := path.Base(file.Name) // so that no entry can name a place outside Dir
		match := fccName.FindStringSubmatch(name)
		if match == nil || seen[name] || file.UncompressedSize64 > maxFileBytes {
			continue
		}
		seen[name] = true
		content, err := unpack(file)
		if err == nil {
			err = f.keep(f.place(crc32.ChecksumIEEE([]byte(match[1]))%4 == 0, "fcc", name), content)
		}
		if err != nil {
			return fmt.Errorf("FCC: %s: %w", name, err)
		}
	}
	if len(seen) == 0 {
		return fmt.Errorf("FCC: %s holds no files named trace_HOUSEHOLD_http…; name another archive with --fcc-url", archiveURL)
	}
	return nil
}

func unpack(file *zip.File) ([]byte, error) {
	r, err := file.Open()
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r) // archive/zip stops at the declared size
}

func (f *Fetcher) place(test bool, family, name string) string {
	if test {
		return filepath.Join(f.Dir, "test", family, name)
	}
	return filepath.Join(f.Dir, "train", family, name)
}

func (f *Fetcher) keep(to string, data []byte) error {
	if _, err := traces.Read(bytes.NewReader(data), traces.Options{}); err != nil {
		f.Notef("left out %s: %v", filepath.Base(to), err)
		return nil
	}
	if err := atomicfile.Write(to, data); err != nil {
		return err
	}
	f.Written++
	return nil
}

func links(ctx context.Context, pageURL string, pattern *regexp.Regexp) ([]string, error) {
	page, err := get(ctx, pageURL, maxFileBytes)
	if err != nil {
		return nil, err
	}
	var found []string
	seen := map[string]bool{}
	for _, match := range pattern.FindAllStringSubmatch(string(page), -1) {
		if !seen[match[1]] {
			seen[match[1]], found = true, append(found, match[1])
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%s lists no traces", pageURL)
	}
	return found, nil
}

func get(ctx context.Context, address string, maxBytes int64) ([]byte, error) {
	if u, err := url.Parse(address); err != nil || u.Host == "" {
		return nil, fmt.Errorf("%q is not a URL", address)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	response, err := (&http.Client{Timeout: 30 * time.Minute}).Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %s", address, response.Status)
	}
	data, err := io.ReadAll(io.LimitReader(response.Body, maxBytes+1))
	if err == nil && int64(len(data)) > maxBytes {
		err = fmt.Errorf("%s is larger than %d MiB", address, maxBytes>>20)
	}
	return data, err
}
