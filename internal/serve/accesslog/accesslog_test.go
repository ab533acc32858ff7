package accesslog

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
)

func TestLinesStayLinesAndKeepTheirOrder(t *testing.T) {
	var written strings.Builder
	log := New(&written, slog.Default())
	const lines, agent = 5000, "a\n\"b\""
	for status := range lines {
		log.Add(&Line{Status: status, UserAgent: agent})
	}
	log.Close()
	count := 0
	for text := range strings.Lines(written.String()) {
		var line Line
		if err := json.Unmarshal([]byte(text), &line); err != nil || line.Status != count || line.UserAgent != agent {
			t.Fatalf("line %d is %q: %v", count, text, err)
		}
		count++
	}
	if count != lines || log.Dropped() != 0 {
		t.Errorf("%d lines were written and %d dropped", count, log.Dropped())
	}
}
