package preload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/decide/background"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A lastingError is one that another attempt would not mend.
type lastingError struct{ error }

var errNotFound = lastingError{errors.New("the origin answered 404")}

func (j *job) request(url string) *cache.Request {
	r := j.credentials.RequestListed(url) // as a player that hands the manifest's token on
	r.Background, r.Preloads = true, j.gate == nil
	r.Need.Class = backhaul.Idle
	if j.versions.before != nil {
		r.Stages = j.isRecorded
	}
	if m, listed := j.Catalog.Find(r.URL, time.Now(), func() []uint64 { return nil }); listed {
		library.ForSegment(r, &m, backhaul.Idle)
	}
	return r
}

// download gets an object through the cache and gives it to read. While the link or the origin fails, it tries again.
func (j *job) download(r *cache.Request, read func(*cache.Entry) ([]byte, error)) ([]byte, error) {
	const firstWait, longestWait = 250 * time.Millisecond, 30 * time.Second
	startedAt := time.Now()
	for wait := firstWait; ; wait = min(2*wait, longestWait) {
		data, err := j.gated(r, read)
		if err == nil {
			return data, j.ctx.Err()
		}
		if IsLasting(err) || j.ctx.Err() != nil || time.Since(startedAt).Seconds() >= j.RetrySec {
			return nil, fmt.Errorf("%s: %w", j.Keys.Name(r.URL), err)
		}
		j.update(func(p *Progress) { p.Waiting = err.Error() })
		j.sleep(wait)
	}
}

func (j *job) gated(r *cache.Request, read func(*cache.Entry) ([]byte, error)) (data []byte, err error) {
	var fetchedBytes int64
	inTurn := func(ctx context.Context, from background.Source) (err error) {
		ended := j.Queue.Add(from)(ctx, func() { data, fetchedBytes, err = j.attempt(ctx, r, read) })
		return cmp.Or(ended, err)
	}
	if j.gate == nil {
		err = inTurn(j.ctx, background.Preload)
	} else {
		err = j.gate(j.ctx, r, func(ctx context.Context) error { return inTurn(ctx, background.Fill) })
	}
	if err == nil && fetchedBytes > 0 {
		j.pay(fetchedBytes)
	}
	return data, err
}

func (j *job) attempt(
	ctx context.Context, r *cache.Request, read func(*cache.Entry) ([]byte, error),
) (data []byte, fetchedBytes int64, err error) {
	e, err := j.get(ctx, r)
	if errors.Is(err, origin.ErrNoRoute) {
		return nil, 0, lastingError{errors.New("it lies at no --origin of the edge")}
	} else if err != nil {
		return nil, 0, err
	}
	defer e.Close()
	switch status := e.Response.Status; {
	case status == http.StatusNotFound:
		return nil, 0, errNotFound
	case j.gate != nil && (status == http.StatusUnauthorized || status == http.StatusForbidden):
		return nil, 0, ErrRefused
	case e.Detail != "" && (j.gate != nil || r.Directives.NoCache):
		return nil, 0, errors.New("the origin could not confirm it")
	case e.Refusal == httpcache.Page:
		return nil, 0, errors.New("a web page or an error's text came in its place; the link may want a login")
	case status == http.StatusPartialContent && r.Listed: // a slice
	case status != http.StatusOK && (r.Listed || !isRedirect(e.Response)):
		err = fmt.Errorf("the origin answered %d", status)
		if status < http.StatusInternalServerError && status != http.StatusTooManyRequests {
			return nil, 0, lastingError{err}
		}
		return nil, 0, BusyError{err, status, retryAfter(e.Response.Header.Get("Retry-After"))}
	}
	data, err = read(e)
	if e.Object == nil && e.Slices() == 0 {
		fetchedBytes = max(e.SizeBytes, int64(len(data)))
	}
	return data, fetchedBytes, err
}

// pay counts fetched bytes, and waits until the rate allows for them. A fetch itself is never slowed, because a viewer
// may be sharing it.
func (j *job) pay(sizeBytes int64) {
	var wait time.Duration
	j.update(func(p *Progress) {
		p.FetchedBytes, p.Waiting = p.FetchedBytes+sizeBytes, ""
		if j.Mbps > 0 {
			const longestCredit = 2 * time.Second // for the time that the fetch took, but not for a break
			owed := time.Duration(float64(sizeBytes) * 8 / j.Mbps * float64(time.Microsecond))
			wait = max(time.Until(j.nextFetchAt), -max(longestCredit, owed)) + owed
			j.nextFetchAt = time.Now().Add(wait)
		}
	})
	j.sleep(wait)
}

func (j *job) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-j.ctx.Done():
	}
}

func isRedirect(r *httpcache.Response) bool {
	return r.Status/100 == 3 && r.Header.Get("Location") != ""
}

// IsLasting reports whether another attempt would fail in the same way.
func IsLasting(err error) bool {
	_, lasts := errors.AsType[lastingError](err)
	return lasts
}

func retryAfter(field string) time.Duration {
	const longest = 24 * time.Hour
	if at, err := http.ParseTime(field); err == nil {
		return min(time.Until(at), longest)
	}
	sec, _ := strconv.ParseUint(strings.TrimSpace(field), 10, 32)
	return min(time.Duration(sec)*time.Second, longest)
}
