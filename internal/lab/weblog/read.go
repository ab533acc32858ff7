package weblog

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/text/transform"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

// A Reader goes through files, and counts their lines.
type Reader struct {
	Format            Format
	Visit             func(*Line)
	OnBytes           func(total int64) // that have been read of the files
	Lines, Unreadable int64
	// Notes say which files end early.
	Notes []string

	readBytes int64
	format    Format // of the present file
}

// Files returns the files at paths, which may be folders, each once, and their total size.
func Files(paths []string) (files []string, sizeBytes int64, err error) {
	seen := map[string]bool{}
	for _, path := range paths {
		inside := []string{path}
		if entries, err := os.ReadDir(path); err == nil {
			inside = nil
			for _, e := range entries {
				inside = append(inside, filepath.Join(path, e.Name()))
			}
		}
		for _, file := range inside {
			info, err := os.Stat(file)
			if err != nil {
				return nil, 0, err
			}
			if whole, _ := filepath.Abs(file); !info.IsDir() && !seen[whole] {
				seen[whole] = true
				files = append(files, file)
				sizeBytes += info.Size()
			}
		}
	}
	return files, sizeBytes, nil
}

type counted struct {
	io.Reader
	r *Reader
}

func (c counted) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.r.readBytes += int64(n)
	c.r.OnBytes(c.r.readBytes)
	return n, err
}

// ReadFile takes text, gzipped or not.
func (r *Reader) ReadFile(ctx context.Context, path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	r.format = r.Format
	raw := bufio.NewReaderSize(counted{file, r}, bufferBytes)
	text := io.Reader(raw)
	switch start, _ := raw.Peek(4); {
	case strings.HasPrefix(string(start), "\x1f\x8b"):
		if text, err = gzip.NewReader(raw); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	case strings.HasPrefix(string(start), "BZh"), string(start) == "\x28\xb5\x2f\xfd", string(start) == "\xfd7zX",
		string(start) == "PK\x03\x04":
		return fmt.Errorf("%s is packed, and not by gzip; unpack it first", path)
	}
	lines := bufio.NewScanner(transform.NewReader(text, textfile.Decoder()))
	lines.Buffer(make([]byte, 2*bufferBytes), 0)
	lines.Split(splitLines)
	for ctx.Err() == nil && lines.Scan() {
		r.take(lines.Text())
	}
	err = lines.Err()
	if errors.Is(err, io.ErrUnexpectedEOF) {
		r.Notes = append(r.Notes, "A packed file ends early, and was read as far as it goes.")
	} else if err != nil && ctx.Err() == nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return ctx.Err()
}

const bufferBytes = 1 << 16

// splitLines ends a line at CR or LF. One that is too long comes in pieces, which count as unreadable.
func splitLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	if end := bytes.IndexAny(data, "\r\n"); end >= 0 {
		return end + 1, data[:end], nil
	}
	if len(data) >= bufferBytes || (atEOF && len(data) > 0) {
		return len(data), data, nil
	}
	return 0, nil, nil
}

// colourCode is in a log that was saved from a terminal, as no-break spaces are in one from a web page.
var colourCode = regexp.MustCompile("\x1b\\[[0-9;]*m")

func (r *Reader) take(text string) {
	text = strings.ReplaceAll(text, "\u00a0", " ")
	if strings.Contains(text, "\x1b") {
		text = colourCode.ReplaceAllString(text, "")
	}
	text = strings.TrimSpace(text)
	if strings.HasPrefix(text, "#") {
		r.format = r.format.WithDirective(text)
	}
	if text == "" || text[0] == '#' {
		return
	}
	r.Lines++
	if line, ok := r.format.Parse(text); ok {
		r.Visit(&line)
	} else {
		r.Unreadable++
	}
}
