// Package textfile turns text as people save it into UTF-8 with LF line ends.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// ErrBinary is returned for data that is not text in any supported encoding.
var ErrBinary = errors.New("not a text file")

// ErrTooLarge is returned for data beyond the limit.
var ErrTooLarge = errors.New("larger than the limit")

// Read reads and normalises at most limitBytes from r, and refuses more.
func Read(r io.Reader, limitBytes int64) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, limitBytes+1))
	if err != nil {
		return nil, err
	}
	if int64(len(raw)) > limitBytes {
		if _, err := Normalize(raw[:min(len(raw), 4096)&^3]); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("%w of %s", ErrTooLarge, humanize.IBytes(uint64(limitBytes)))
	}
	return Normalize(raw)
}

// ReadFile is [Read] on the named file. Its errors name the file.
func ReadFile(path string, limitBytes int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := Read(f, limitBytes)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Normalize decodes UTF-8, UTF-16 and UTF-32, drops a byte-order mark and
// turns CRLF and CR into LF. Other bytes are read as Windows-1252, which keeps
// the digits and ASCII keywords of every single-byte code page.
func Normalize(raw []byte) ([]byte, error) {
	text := raw
	if enc := detect(raw); enc != nil {
		if line := strayLine(raw); enc == charmap.Windows1252 && line > 0 {
			return nil, fmt.Errorf("line %d has a byte that is not UTF-8, as the rest is; retype it", line)
		}
		var err error
		if text, err = enc.NewDecoder().Bytes(raw); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrBinary, err)
		}
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, ErrBinary
	}
	text = bytes.TrimLeft(text, "\ufeff")
	text = bytes.TrimSuffix(text, []byte{0x1a}) // the DOS end-of-file mark
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	return text, nil
}

// strayLine returns the line of the first invalid byte in text that is clearly UTF-8 otherwise, or 0.
func strayLine(raw []byte) int {
	const clearly = 4
	first, valid, invalid := 0, 0, 0
	for at, r := range string(raw) {
		if r == utf8.RuneError {
			invalid++
			if invalid == 1 {
				first = at
			}
		} else if r >= utf8.RuneSelf {
			valid++
		}
	}
	if invalid == 0 || valid < clearly*invalid || bytes.IndexByte(raw, 0) >= 0 {
		return 0
	}
	return 1 + bytes.Count(raw[:first], []byte("\n"))
}

// detect returns nil for UTF-8.
func detect(raw []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe, 0, 0}), bytes.HasPrefix(raw, []byte{0, 0, 0xfe, 0xff}):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}), bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case len(raw) >= 4 && raw[0] != 0 && raw[1] == 0 && raw[2] != 0 && raw[3] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case len(raw) >= 4 && raw[0] == 0 && raw[1] != 0 && raw[2] == 0 && raw[3] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case utf8.Valid(raw):
		return nil
	default:
		return charmap.Windows1252
	}
}
