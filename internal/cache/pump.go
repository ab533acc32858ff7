package cache

import (
	"errors"
	"io"
	"net/http"
	"slices"

	"github.com/nearhit/nearhit/internal/cache/store"
)

// pump returns io.EOF for a whole body, and the last bytes if they are not in the file.
// Readers get the end only once it is stored, so that asking again is a hit.
func (f *flight) pump(body io.Reader) (last []byte, err error) {
	buffer := newReadBuffer()
	defer buffer.release()
	fill, totalBytes := f.fill, int64(0)
	defer func() {
		if fill != nil {
			fill.Abort()
		}
	}()
	for behind := false; ; {
		chunk := buffer.next(behind && fill != nil)
		n, err := body.Read(chunk)
		behind = n >= chunkBytes
		totalBytes += int64(n)
		if err == nil && totalBytes == f.sizeBytes {
			err = io.EOF
		} else if errors.Is(err, io.EOF) && f.sizeBytes >= 0 && totalBytes != f.sizeBytes {
			err = io.ErrUnexpectedEOF
		}
		if fill != nil && (totalBytes > f.cache.MaxObjectBytes || f.isEndless() || fill.Append(chunk[:n]) != nil) {
			f.unlist()
			f.dispose()
			fill.Abort()
			fill = nil
		}
		switch {
		case f.mostBytes > 0 && totalBytes+chunkBytes > f.mostBytes && f.sizeBytes < 0 && err == nil:
			return nil, ErrTooLarge
		case fill == nil && err != nil:
			return slices.Clone(chunk[:n]), err
		case fill == nil:
			if !f.pass(chunk[:n]) {
				return nil, errAbandoned
			}
		case errors.Is(err, io.EOF):
			f.commit(fill)
			fill = nil
			f.reportEnd()
			f.publish(totalBytes, chunk[:n])
			return nil, err
		case err != nil:
			return nil, err
		default:
			hasReaders := f.publish(totalBytes, chunk[:n])
			unwanted := !f.setOrphaned(!hasReaders) ||
				(!hasReaders && (f.yields || f.toComeBytes(totalBytes) > maxOrphanBytes))
			if unwanted && f.unlistIfUnread() {
				return nil, errAbandoned
			}
		}
	}
}

// setOrphaned reports false if the cache has no room for another fetch without readers.
func (f *flight) setOrphaned(orphaned bool) bool {
	if orphaned == f.orphaned {
		return true
	}
	if orphaned && f.cache.orphans.Add(1) <= maxOrphans {
		f.orphaned = true
		return true
	}
	f.cache.orphans.Add(-1)
	f.orphaned = false
	return !orphaned
}

// toComeBytes guesses that a body of unknown size is half through.
func (f *flight) toComeBytes(arrivedBytes int64) int64 {
	if f.sizeBytes < 0 {
		return arrivedBytes
	}
	return f.sizeBytes - arrivedBytes
}

func (f *flight) commit(fill *store.Fill) {
	c := f.cache
	f.committing.Lock()
	defer f.committing.Unlock()
	f.noteMirrors(fill.Version)
	if f.dropped || f.wouldMixVersions(fill) {
		fill.Abort()
		return
	}
	if f.mustStage(fill) {
		fill.Stage()
	}
	if f.response.Media && f.response.Status == http.StatusOK {
		c.noteBody(f.url, fill.Version)
	}
	err := fill.Commit(f.response, f.place)
	f.isCommitted = err == nil
	switch {
	case err == nil && f.response.Status == http.StatusOK && c.Stored != nil:
		c.Stored(f.url)
	case err != nil && !errors.Is(err, store.ErrPurged):
		c.Logger.Warn("cannot store an object", "error", err)
	}
	f.tellStored()
	f.unlist()
}
