package preload

import (
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
)

// This file takes a plain video file, such as an MP4, for a title whose objects are its slices.

func isFilm(r *httpcache.Response) bool { return r.Media && !r.Manifest }

func isNamedLikeFilm(url string) bool {
	url, _, _ = strings.Cut(url, "?")
	return slices.Contains([]string{".mp4", ".m4v", ".mov", ".mkv", ".webm"}, strings.ToLower(path.Ext(url)))
}

// get fetches only the first slice of what proves to be a film.
func (j *job) get(ctx context.Context, r *cache.Request) (*cache.Entry, error) {
	if r.Listed || manifest.NamedLike(r.URL) {
		return j.Cache.Get(ctx, r)
	}
	return j.Cache.GetFile(ctx, r, isNamedLikeFilm(r.URL))
}

// keepFirstPart reads what has been asked for of a film to its end, so that it need not be fetched again.
func keepFirstPart(e *cache.Entry) error {
	if e.Refusal != "" {
		return nil
	}
	return e.FirstPart().Copy(io.Discard)
}

// partsOfFile returns the slices of the film that an address leads to, or the film itself if it is kept whole.
func (j *job) partsOfFile(address string) (parts []object, err error) {
	address, _, _, err = j.fetchPage(address)
	if err != nil {
		return nil, err
	}
	var count int64
	_, err = j.download(j.request(address), func(e *cache.Entry) ([]byte, error) {
		count = e.Slices()
		return nil, keepFirstPart(e)
	})
	if count > maxObjects {
		return nil, lastingError{errors.New("the file is larger than a terabyte")}
	}
	if count == 0 {
		return []object{{url: address}}, err
	}
	for number := range count {
		parts = append(parts, object{url: address, slice: number + 1})
	}
	return parts, err
}
