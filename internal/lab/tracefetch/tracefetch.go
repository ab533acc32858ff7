// Package tracefetch downloads the public trace sets and splits them into
// train and test as for the built-in models. No route or household is in both.
package tracefetch

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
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

	train, test = "train", "test"
)

// A Fetcher fills Dir/train/FAMILY and Dir/test/FAMILY. It can be run again after a failure.
type Fetcher struct {
	Dir     string
	Notef   func(format string, args ...any)
	Written int

	kept map[string]bool // by path
}

func (f *Fetcher) keep(to string, data []byte) error {
	if _, err := traces.Read(bytes.NewReader(data), traces.Options{}); err != nil {
		f.Notef("left out %s: %v", filepath.Base(to), err)
		return nil
	}
	if err := atomicfile.Write(to, data); err != nil {
		return err
	}
	f.count(to)
	return nil
}

func (f *Fetcher) count(path string) {
	if f.kept == nil {
		f.kept = map[string]bool{}
	}
	f.kept[path] = true
	f.Written++
}

// noteStrays warns of files from another split, which could put a test trace into training.
func (f *Fetcher) noteStrays(family string) {
	var strays []string
	for _, part := range []string{train, test} {
		// A folder that cannot be read holds nothing that training could use.
		_ = filepath.WalkDir(filepath.Join(f.Dir, part, family), func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && !f.kept[path] && !strings.HasPrefix(entry.Name(), ".") {
				strays = append(strays, path)
			}
			return err
		})
	}
	if len(strays) > 0 {
		f.Notef("warning: %d files such as %s are not part of this split; "+
			"remove them, or fetch into an empty folder with --out", len(strays), strays[0])
	}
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
