package traces

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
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
	// TimeUnit is ns, us, ms, s, min, h or d, likewise.
	TimeUnit string
	// RateColumn and TimeColumn name the columns to read, where a header has several that could be meant.
	RateColumn, TimeColumn string
	// LinkColumn names the column that tells links apart, or is "none" if all rows are of one link.
	LinkColumn string
	// DateOrder is dmy or mdy. It settles dates like 01/02/2024.
	DateOrder string
	// Skipped, if set, is told of each file in a folder that is not a trace.
	Skipped func(path string)
	// Noted, if set, is told of rows and links that were left out, and of doubts about a file.
	Noted func(note string)
}

func (o Options) notef(format string, args ...any) {
	if o.Noted != nil {
		o.Noted(fmt.Sprintf(format, args...))
	}
}

// Load reads the traces of the file at path, or of every file below it, in name
// order. Where a file holds several links, each is named like "path#viewer=a".
// In a folder it passes over hidden files and files that are not traces; a
// damaged trace is an error, and so is finding none.
func Load(path string, opts Options) ([]*Trace, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read traces: %w", err)
	}
	if !info.IsDir() {
		return readFile(path, opts)
	}
	found, err := loadFolder(path, "", opts, 0)
	if err == nil && len(found) == 0 {
		err = fmt.Errorf("no traces in %s; get the public sets with `nearhit traces fetch`, "+
			"or make some with `nearhit traces generate`", path)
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
	found, err := readFile(path, opts)
	if errors.Is(err, ErrNotATrace) {
		if opts.Skipped != nil {
			opts.Skipped(path)
		}
		return nil, nil
	}
	for _, t := range found {
		t.Family = family
	}
	return found, err
}

func readFile(path string, opts Options) ([]*Trace, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	inFile := opts
	inFile.Noted = func(note string) { opts.notef("%s: %s", path, note) }
	found, err := ReadAll(f, inFile)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, t := range found {
		if t.Name == "" {
			t.Name = path
		} else {
			t.Name = path + "#" + t.Name
		}
	}
	return found, nil
}
