package traces

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

const maxFileBytes = 64 << 20

// ErrNotATrace is returned for content that is in no known trace format.
var ErrNotATrace = errors.New("not a bandwidth trace")

// Options settle what a file leaves open. The zero value suits every format
// that states or fixes its own units.
type Options struct {
	// RateUnit is bps, kbps, mbps or gbps, or B/s, kB/s or MB/s. It applies to
	// two-column and CSV files whose header names no unit.
	RateUnit string
	// TimeUnit is s or ms, likewise.
	TimeUnit string
	// Skipped, if set, is told of each file in a folder that is not a trace.
	Skipped func(path string)
}

// Read reads one trace of at most 64 MiB.
func Read(r io.Reader, opts Options) (*Trace, error) {
	text, err := textfile.Read(r, maxFileBytes)
	if errors.Is(err, textfile.ErrBinary) {
		return nil, fmt.Errorf("%w: it is not text; unpack an archive, or save a spreadsheet as CSV", ErrNotATrace)
	}
	if err != nil {
		return nil, err
	}
	parse := parseTable
	if trimmed := bytes.TrimSpace(text); len(trimmed) > 0 && (trimmed[0] == '[' || trimmed[0] == '{') {
		parse = parseSabre
	}
	samples, format, err := parse(text, opts)
	if err != nil {
		return nil, err
	}
	t, err := New(samples)
	if err != nil {
		return nil, err
	}
	t.Format = format
	return t, nil
}

// Load reads the trace at path, or every trace below it, in name order. In a
// folder it passes over hidden files and files that are not traces; a damaged
// trace is an error, and so is finding none.
func Load(path string, opts Options) ([]*Trace, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read traces: %w", err)
	}
	if !info.IsDir() {
		t, err := readFile(path, opts)
		if err != nil {
			return nil, err
		}
		return []*Trace{t}, nil
	}
	found, err := loadFolder(path, "", opts, 0)
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("no traces in %s; get the public sets with `nearhit traces fetch`, or make some with `nearhit traces generate`", path)
	}
	return found, err
}

func loadFolder(dir, family string, opts Options, depth int) ([]*Trace, error) {
	const maxDepth = 16
	if depth > maxDepth {
		return nil, fmt.Errorf("%s is more than %d folders deep; remove the link that loops", dir, maxDepth)
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var found []*Trace
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), ".") || entry.Name() == "__MACOSX" {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		info, err := os.Stat(path) // follows links
		if err != nil {
			return nil, err
		}
		more, err := loadEntry(path, info, family, opts, depth)
		if err != nil {
			return nil, err
		}
		found = append(found, more...)
	}
	return found, nil
}

func loadEntry(path string, info fs.FileInfo, family string, opts Options, depth int) ([]*Trace, error) {
	if info.IsDir() {
		if depth == 0 {
			family = info.Name()
		}
		return loadFolder(path, family, opts, depth+1)
	}
	if !info.Mode().IsRegular() {
		return nil, nil
	}
	t, err := readFile(path, opts)
	if errors.Is(err, ErrNotATrace) {
		if opts.Skipped != nil {
			opts.Skipped(path)
		}
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	t.Family = family
	return []*Trace{t}, nil
}

func readFile(path string, opts Options) (*Trace, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	t, err := Read(f, opts)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	t.Name = path
	return t, nil
}
