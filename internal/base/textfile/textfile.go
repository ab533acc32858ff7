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
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrBinary is returned for data with a zero byte, which no text has.
var ErrBinary = errors.New("not a text file, or UTF-16 without a byte-order mark; save it as UTF-8")

// ErrTooLarge is returned for data beyond the limit.
var ErrTooLarge = errors.New("larger than the limit")

// Decoder reads UTF-8, or UTF-16 that begins with a byte-order mark. As in a browser, an invalid byte becomes U+FFFD.
func Decoder() transform.Transformer {
	return unicode.BOMOverride(unicode.UTF8.NewDecoder())
}

// Normalize applies the [Decoder], and turns CRLF and CR into LF.
func Normalize(raw []byte) ([]byte, error) {
	text, _, err := transform.Bytes(Decoder(), raw)
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return nil, ErrBinary
	}
	text = bytes.TrimLeft(text, "\ufeff")       // a file that was saved twice may have a second mark
	text = bytes.TrimSuffix(text, []byte{0x1a}) // the DOS end-of-file mark
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	}
	return text, nil
}

// Read reads and normalises at most limitBytes from r, and refuses more. It also refuses invalid bytes, because two
// names that differ only in those would be taken for one.
func Read(r io.Reader, limitBytes int64) ([]byte, error) {
	raw, err := io.ReadAll(io.LimitReader(r, limitBytes+1))
	if err != nil {
		return nil, err
	}
	text, err := Normalize(raw)
	if err != nil {
		return nil, err
	}
	if int64(len(raw)) > limitBytes {
		return nil, fmt.Errorf("%w of %s", ErrTooLarge, humanize.IBytes(uint64(limitBytes)))
	}
	if before, _, isInvalid := bytes.Cut(text, []byte(string(utf8.RuneError))); isInvalid {
		line := 1 + bytes.Count(before, []byte("\n"))
		return nil, fmt.Errorf("line %d has a character that is not UTF-8; save the file as UTF-8", line)
	}
	return text, nil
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
