package cli

import (
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// A Progress shows how far long work has come: a bar on a terminal, and
// elsewhere a line every ten seconds. It is safe for concurrent use.
type Progress struct {
	console Console
	label   string
	bar     *progressbar.ProgressBar // nil unless on a terminal

	mu          sync.Mutex
	done, total int64
	shownAt     time.Time
}

// Progress starts to show work of total steps.
func (c Console) Progress(label string, total int64) *Progress {
	p := &Progress{console: c, label: label, total: max(total, 1), shownAt: time.Now()}
	if f, ok := c.Err.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		p.bar = progressbar.NewOptions64(p.total, progressbar.OptionSetWriter(f),
			progressbar.OptionSetDescription(label),
			progressbar.OptionClearOnFinish(), progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetPredictTime(true))
	}
	return p
}

// Step counts one step.
func (p *Progress) Step() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.show(p.done + 1)
}

// Set says how many steps are done.
func (p *Progress) Set(done int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.show(done)
}

func (p *Progress) show(done int64) {
	p.done = min(done, p.total)
	if p.bar != nil {
		_ = p.bar.Set64(p.done)
	} else if time.Since(p.shownAt) >= 10*time.Second {
		p.shownAt = time.Now()
		p.console.Notef("%s: %d%%", p.label, 100*p.done/p.total)
	}
}

// Clear takes the bar off the screen, until the next step.
func (p *Progress) Clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
