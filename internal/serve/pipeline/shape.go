package pipeline

import (
	"fmt"
	"net/http"
	"strconv"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// shaped is the response, ready to be sent.
type shaped struct {
	head        front.Head
	offsetBytes int64 // of the part of the body to send
}

// shape applies the request's conditions and range to the reply. The header is appended to room.
func shape(t *target, r *reply, lead *steering, origins *origin.Client, room httpcache.Header) (s shaped) {
	head := &s.head
	if r.form == ownForm {
		*head = front.Head{Status: r.own.Status, Header: append(room, r.own.Header...), LengthBytes: int64(len(r.text))}
		t.addCORS(&head.Header, "")
		return s
	}
	stored := r.entry.Response
	head.Status, head.Header = stored.Status, room
	validators := copyFields(&head.Header, t, r, lead, origins)
	judged := t.conditions.Status(validators)
	if judged != http.StatusOK && stored.Status < http.StatusMultipleChoices && r.form != passed {
		head.Status = judged
	}
	// A date must not stand for several forms of the body.
	if t.conditions.IfRange != "" && (r.manyForms || r.derivation != "" || stored.StrongDate() == "") {
		validators.LastModified = ""
	}
	ranged := head.Status == http.StatusOK && t.hasRange && r.form != passed && r.cutting == cuttable &&
		t.conditions.AllowsRange(validators)
	if ranged && t.partial() {
		r.entry.AwaitSize()
	}
	head.LengthBytes = r.sizeBytes()
	if ranged && head.LengthBytes > 0 {
		s.cut(t.byteRange)
	}
	switch {
	case head.Status == http.StatusNotModified:
		head.Header.Delete("Content-Type", "Content-Encoding", "Content-Language")
	case head.Status != stored.Status && head.Status != http.StatusPartialContent:
		// a condition or the range has failed
		head.LengthBytes = 0
		head.Header.Delete("Content-Encoding")
		head.Header.Set("Cache-Control", "no-store")
	case t.is(http.MethodHead) && r.form == passed && manifest.TypedLike(stored.Header.Get("Content-Type")):
		head.LengthBytes = -1 // a GET would have the manifest rewritten
	}
	return s
}

func (r *reply) sizeBytes() int64 {
	switch {
	case r.text != nil:
		return int64(len(r.text))
	case r.plan != nil && r.entry.SizeBytes >= 0:
		return r.entry.SizeBytes + r.plan.GrowthBytes
	}
	return r.entry.SizeBytes
}

func (s *shaped) cut(want httpcache.Range) {
	head := &s.head
	totalBytes := head.LengthBytes
	head.Header.Delete(httpcache.ContentDigests...)
	s.offsetBytes, head.LengthBytes = want.Within(totalBytes)
	if head.LengthBytes == 0 {
		head.Status = http.StatusRequestedRangeNotSatisfiable
		head.Header.Set("Content-Range", "bytes */"+strconv.FormatInt(totalBytes, 10))
		return
	}
	head.Status = http.StatusPartialContent
	head.Header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", s.offsetBytes, s.offsetBytes+head.LengthBytes-1,
		totalBytes))
}
