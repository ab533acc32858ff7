package textfile_test

import (
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/base/textfile"
)

func TestEncodings(t *testing.T) {
	for _, raw := range []string{"é\n", "\ufeffé\r\n", "é\r", "\xff\xfe\xe9\x00\n\x00", "\xfe\xff\x00\xe9\x00\n"} {
		if text, err := textfile.Normalize([]byte(raw)); string(text) != "é\n" {
			t.Errorf("%q: %q, %v", raw, text, err)
		}
	}
	for raw, want := range map[string]string{
		"éééé\n\xe9":            "line 2",
		"ab\x00\x00cd":          "not a text file",
		"a\x00b\x00":            "UTF-16 without",
		strings.Repeat("a", 99): "larger than",
	} {
		if _, err := textfile.Read(strings.NewReader(raw), 50); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", raw, err)
		}
	}
}
