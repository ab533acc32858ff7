package tracefetch

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	_ "embed" // for the checksums
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// fccSums lists the checksum of each trace that the built-in models were trained or tested on.
//
//go:embed fcc.sum
var fccSums string

var fccName = regexp.MustCompile(`^trace_\d*(\d)_http[\w.-]+$`)

// fccParts places a household by the last digit of its number. The built-in models used none that ends in 4 or 9.
var fccParts = map[string]string{
	"0": train,
	"1": train,
	"2": train,
	"3": test,
	"5": train,
	"6": train,
	"7": train,
	"8": test,
}

// FCC reads a zip archive, and takes from it the traces of the built-in models.
// If it lacks any, all its traces are split by the same rule, with a warning.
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
	sums := strings.Fields(fccSums)
	files, known, err := fccFiles(archive, sums)
	if err != nil {
		return fmt.Errorf("FCC: %w", err)
	}
	if len(files) == 0 {
		return fmt.Errorf("FCC: %s holds no files named trace_HOUSEHOLD_http…; name another archive with --fcc-url",
			archiveURL)
	}
	if len(known) == len(sums) {
		files = known
	} else {
		f.Notef("warning: the FCC archive has only %d of the %d traces of the built-in models, "+
			"so results will differ; name another with --fcc-url", len(known), len(sums))
	}
	for _, to := range slices.Sorted(maps.Keys(files)) {
		content, err := unpack(files[to])
		if err == nil {
			err = f.keep(filepath.Join(f.Dir, to), content)
		}
		if err != nil {
			return fmt.Errorf("FCC: %w", err)
		}
	}
	f.noteStrays("fcc")
	return nil
}

// fccFiles returns an archive's traces by their place below Dir: all of them, and those with a known
// checksum. A name may come in several folders.
func fccFiles(archive *zip.Reader, sums []string) (all, known map[string]*zip.File, err error) {
	all, known = map[string]*zip.File{}, map[string]*zip.File{}
	for _, file := range archive.File {
		name := path.Base(file.Name) // so that no entry can name a place outside Dir
		match := fccName.FindStringSubmatch(name)
		if match == nil || fccParts[match[1]] == "" || file.UncompressedSize64 > maxFileBytes {
			continue
		}
		content, err := unpack(file)
		if err != nil {
			return nil, nil, err
		}
		to := filepath.Join(fccParts[match[1]], "fcc", name)
		if slices.Contains(sums, checksum(name, content)) {
			known[to] = file
		}
		if all[to] == nil || known[to] == file {
			all[to] = file
		}
	}
	return all, known, nil
}

// checksum covers a trace's name and numbers, whatever the space between them.
func checksum(name string, content []byte) string {
	sum := sha256.Sum256([]byte(name + " " + strings.Join(strings.Fields(string(content)), " ")))
	return hex.EncodeToString(sum[:6])
}

func unpack(file *zip.File) ([]byte, error) {
	r, err := file.Open()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name, err)
	}
	defer r.Close()
	content, err := io.ReadAll(r) // archive/zip stops at the declared size
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file.Name, err)
	}
	return content, nil
}
