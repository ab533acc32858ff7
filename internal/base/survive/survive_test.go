package survive

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
)

func TestPanicIsLoggedWithItsStack(t *testing.T) {
	var said strings.Builder
	logger := slog.New(slog.NewTextHandler(&said, nil))
	if err := Run(logger, "nothing", func() {}); err != nil || said.Len() > 0 {
		t.Errorf("sound work gave %v and %q", err, said.String())
	}
	err := Run(logger, "a job", func() { panic("broken") })
	log := said.String()
	if !errors.Is(err, ErrPanicked) || !strings.Contains(log, "a job failed") || !strings.Contains(log, "broken") ||
		!strings.Contains(log, "survive_test.go") {
		t.Errorf("got %v and %q", err, log)
	}
}
