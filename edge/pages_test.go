package edge_test

import (
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func TestLoginPageInPlaceOfMediaChangesNothingForOthers(t *testing.T) {
	t.Parallel()
	const page = "<!DOCTYPE html>\n<html><body>Please log in</body></html>"
	for name, c := range map[string]struct{ body, contentType string }{
		"a page":            {page, "text/html; charset=utf-8"},
		"typed by its name": {"\ufeff<!-- portal -->\n" + page, "video/mp4"},
		"bare words":        {"Your session has expired.", "text/html"},
		"an API's message":  {`{"error": "log in"}`, "application/json"},
	} {
		for _, path := range []string{segment(3, 1), synth.Label{Rung: 1}.InitPath(), synth.ManifestPath(0)} {
			t.Run(name+path, func(t *testing.T) {
				t.Parallel()
				r := start(t, func(w http.ResponseWriter, q *http.Request) {
					if q.URL.Path == path && q.UserAgent() == "stranger" {
						serving([]byte(c.body), "Content-Type", c.contentType, "Cache-Control", "max-age=600")(w, q)
						return
					}
					titles().ServeHTTP(w, q)
				}, edgetest.Closest)
				if path != synth.ManifestPath(0) {
					r.Get(synth.ManifestPath(0))
				}
				got := r.Get(path, "User-Agent", "stranger")
				wantBody(t, got, 200, []byte(c.body))
				equal(t, "for caches downstream", got.Header.Get("Cache-Control"), "no-store")
				contains(t, "the next request", r.Get(path).CacheStatus(), "uri-miss")
				r.Warm(synth.ManifestPath(0), segment(3, 1))
				wantRung(t, r.Get(segment(3, 2)), 1)
			})
		}
	}
}

func TestMediaThatIsTypedAsAPageIsStillCached(t *testing.T) {
	t.Parallel()
	for path, body := range map[string]string{
		"/a.m4s":     string(titles().Segment(synth.Label{})),
		"/sealed.ts": string(noise(1, 1888)),
		"/a.vtt":     "WEBVTT\n\n",
		"/a.ttml":    `<tt xmlns="http://www.w3.org/ns/ttml"><head/></tt>`,
	} {
		r := start(t, serving([]byte(body), "Content-Type", "text/html"))
		r.Get(path)
		equal(t, path, r.Get(path).CacheStatus(), "nearhit;hit")
	}
}

func TestPurgeOfABrokenSegmentGivesItsRenditionAnotherChance(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"url=" + segment(3, 1), "prefix=/title-0/1/3"} {
		var mended atomic.Bool
		r := start(t, func(w http.ResponseWriter, q *http.Request) {
			if q.URL.Path == segment(3, 1) && !mended.Load() {
				serving(noise(1, 5000))(w, q)
				return
			}
			titles().ServeHTTP(w, q)
		}, edgetest.Closest)
		r.Warm(synth.ManifestPath(0), segment(3, 1), segment(6, 1), segment(7, 1))
		wantRung(t, r.Get(segment(6, 2)), 2)
		mended.Store(true)
		r.Do("POST", r.AdminURL+"/api/v1/purge?"+kind)
		wantRung(t, r.Get(segment(7, 2)), 1)
	}
}

func TestAnErrorsTextWithStatus200IsNotKeptAsVideo(t *testing.T) {
	t.Parallel()
	for text, contentType := range map[string]string{
		"Service temporarily unavailable\n": "video/mp4", "Error": "text/plain", "": "video/mp4",
		`<?xml version="1.0"?><Error><Code>InternalError</Code></Error>`: "application/xml",
	} {
		r, become := fickle(t)
		r.Get(synth.ManifestPath(0))
		become(serving([]byte(text), "Content-Type", contentType, "Cache-Control", "max-age=600"))
		wantBody(t, r.Get(segment(0, 0)), http.StatusOK, []byte(text))
		become(titles().ServeHTTP)
		wantRung(t, r.Get(segment(0, 0)), 0)
	}
}
