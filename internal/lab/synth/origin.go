package synth

import (
	"bytes"
	"fmt"
	"net/http"
	"time"
)

// ServeHTTP serves the catalogue, with validators and ranges.
func (c *Catalogue) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var l Label
	_, _ = fmt.Sscanf(r.URL.Path, "/title-%d/%d/%d.m4s", &l.Title, &l.Rung, &l.Segment) // the path is compared below
	var body []byte
	w.Header().Set("Content-Type", "video/mp4")
	switch {
	case l.Title < 0 || l.Title >= len(c.Segments) || l.Rung < 0 || l.Rung >= len(c.LadderKbps) || l.Segment < 0 ||
		l.Segment >= c.Segments[l.Title]:
	case r.URL.Path == ManifestPath(l.Title):
		w.Header().Set("Content-Type", "application/dash+xml")
		body = c.Manifest(l.Title)
	case r.URL.Path == l.InitPath() && c.Footage != nil:
		body = c.Footage.Init(l.Rung)
	case r.URL.Path == l.InitPath():
		body = Init()
	case r.URL.Path == l.Path():
		body = c.Segment(l)
	}
	if body == nil {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Cache-Control", "max-age=86400")
	w.Header().Set("Etag", fmt.Sprintf(`"%d-%d-%d-%d"`, l.Title, l.Segment, l.Rung, len(body)))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
}
