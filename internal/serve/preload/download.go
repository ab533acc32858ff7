package preload

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/serve/library"
)

// A lastingError is one that another attempt would not mend.
type lastingError struct{ error }

var errNotFound = lastingError{errors.New("the origin answered 404")}

func (j *job) request(url string) *cache.Request {
	r := j.credentials.RequestListed(url) // as a player that hands the manifest's token on
	r.Background = true
	if m, listed := j.Catalog.Find(r.URL, time.Now(), func() []uint64 { return nil }); listed {
		r.Place = library.PlaceOf(&m)
	}
	return r
}

// download gets an object through the cache and gives it to read. While the link or the origin fails, it tries again.
func (j *job) download(url string, read func(*cache.Entry) ([]byte, error)) ([]byte, error) {
	const firstWait, longestWait = 250 * time.Millisecond, 30 * time.Second
	startedAt := time.Now()
	for wait := firstWait; ; wait = min(2*wait, longestWait) {
		data, err := j.attempt(url, read)
		if err == nil {
			return data, j.ctx.Err()
		}
		if _, lasts := errors.AsType[lastingError](err); lasts || j.ctx.Err() != nil || time.Since(startedAt).Seconds() >= j.RetrySec {
			return nil, fmt.Errorf("%s: %w", j.Keys.Name(url), err)
		}
		j.update(func(p *Progress) { p.Waiting = err.Error() })
		j.sleep(wait)
	}
}

func (j *job) attempt(url string, read func(*cache.Entry) ([]byte, error)) ([]byte, error) {
	e, err := j.Cache.Get(j.ctx, j.request(url))
	if errors.Is(err, origin.ErrNoRoute) {
		return nil, lastingError{errors.New("it lies at no --origin of the edge")}
	} else if err != nil {
		return nil, err
	}
	defer e.Close()
	if status := e.Response.Status; status == http.StatusNotFound {
		return nil, errNotFound
	} else if status != http.StatusOK {
		err = fmt.Errorf("the origin answered %d", status)
		if status < http.StatusInternalServerError && status != http.StatusTooManyRequests {
			err = lastingError{err}
		}
		return nil, err
	}
	data, err := read(e)
	if err == nil && e.Object == nil {
		j.pay(max(e.SizeBytes, int64(len(data))))
	}
	return data, err
}

// pay counts fetched bytes, and waits until the rate allows for them. A fetch itself is never slowed, for a viewer may be sharing it.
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
