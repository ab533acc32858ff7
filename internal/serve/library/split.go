package library

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

const (
	// splitPatience is how long the first viewers of an MPD wait for its files' indexes, which their players would have to fetch too.
	splitPatience = 2 * time.Second
	// A split is made again after this long, for a file can change while its manifest does not.
	resplitAfter, resplitPatience = time.Minute, 250 * time.Millisecond
)

// A splitting is the making of a manifest's form in which byte ranges have URLs of their own.
type splitting struct {
	startedAt   time.Time
	fileChanges uint64 // the library's count then
	done        chan struct{}
	made        atomic.Pointer[Rendering] // by the splitting before, until this one is done; nil if none can be
}

// split returns that form of a manifest, or nil. If it is still pending, the catalog is told of the manifest when it is known.
func (l *Library) split(r *cache.Request, shown *Rendering, personal, waits bool) (made *Rendering, pending bool) {
	if !shown.hasSpans || !l.Catalog.MaySplit(r.Address, shown.original) {
		return nil, false
	}
	s, changes := shown.splitting.Load(), l.fileChanges.Load()
	if s == nil || s.fileChanges != changes || time.Since(s.startedAt) > resplitAfter {
		next := &splitting{startedAt: time.Now(), fileChanges: changes, done: make(chan struct{})}
		if s != nil && s.fileChanges == changes {
			next.made.Store(s.made.Load())
		}
		if shown.splitting.CompareAndSwap(s, next) {
			go l.runSplit(next, r.Address, l.CredentialsOf(r.Address, slices.Clone(r.Header())), shown, personal)
		}
		s = shown.splitting.Load()
	}
	patience := splitPatience
	if s.made.Load() != nil {
		patience = resplitPatience
	}
	if left := patience - time.Since(s.startedAt); waits && left > 0 {
		select {
		case <-s.done:
		case <-time.After(left):
		}
	}
	select {
	case <-s.done:
		return s.made.Load(), false
	default:
		made = s.made.Load()
		return made, made == nil
	}
}

// FileChanged is told when what is stored of a file has been purged, or found to be of an earlier version.
func (l *Library) FileChanged(url string) {
	l.fileChanges.Add(1)
	l.Catalog.Changed(url)
}

func (l *Library) runSplit(s *splitting, address string, viewer Credentials, shown *Rendering, personal bool) {
	defer close(s.done)
	var failed atomic.Bool
	read := func(file string, span manifest.Span) (data []byte, err error) {
		if fault := survive.Run(l.Logger, "reading an index", func() { data, err = l.readSpan(viewer, file, span) }); fault != nil {
			err = fault
		}
		failed.CompareAndSwap(false, err != nil)
		return data, err
	}
	_ = survive.Run(l.Logger, "splitting a manifest", func() {
		reaches := func(url string) bool { return l.Origins.ToEdge(address, url) != url }
		if body := (manifest.Splitter{URL: address, Reaches: reaches, Read: read}).Split(shown.original); body != nil {
			made := l.render(address, body, shown.original, false)
			made.IsSplit = true
			s.made.Store(made)
		} else if !failed.Load() { // while the origin is down, what was made before still holds
			s.made.Store(nil)
		}
		_, _ = l.learn(address, cmp.Or(s.made.Load(), shown), personal) // the next request reports an error
	})
}

func (l *Library) readSpan(viewer Credentials, file string, span manifest.Span) ([]byte, error) {
	if strings.Contains(file, "?") {
		viewer.tokens = "" // it has its own
	}
	r := l.RequestAs(viewer, manifest.SpanURL(file, span))
	r.Background = true
	e, err := l.Cache.Get(r)
	if err != nil {
		return nil, err
	}
	defer e.Close()
	if e.Response.Status != http.StatusOK {
		return nil, fmt.Errorf("the origin answered %d", e.Response.Status)
	}
	return e.Bytes(manifest.MaxBytes)
}
