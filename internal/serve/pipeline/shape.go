package pipeline

import (
	"fmt"
	"net/http"
	"strconv"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/media/manifest"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// shaped is the response, ready to be sent.
type shaped struct {
	head        front.Head
	offsetBytes int64 // of the part of the body to send
}

// shape applies the request's conditions and range to the reply.
func (p *Pipeline) shape(x *exchange) {
	head := &x.head
	if x.entry == nil {
		head.Status, head.Header, head.LengthBytes = x.own.Status, append(head.Header[:0], x.own.Header...), int64(len(x.text))
		x.addCORS("")
		return
	}
	p.noteServed(x)
	stored := x.entry.Response
	validators := p.copyFields(x)
	head.Status = stored.Status
	if judged := x.conditions.Status(validators); judged != http.StatusOK && stored.Status < http.StatusMultipleChoices && !x.verbatim {
		head.Status = judged
	}
	// A date must not stand for several forms of the body.
	if x.conditions.IfRange != "" && (x.editable || x.mayGzip || x.derivation != "" || stored.StrongDate() == "") {
		validators.LastModified = ""
	}
	ranged := head.Status == http.StatusOK && x.hasRange && !x.verbatim && !x.ignoreRange && x.conditions.AllowsRange(validators)
	if ranged && x.partial() {
		x.entry.AwaitSize()
	}
	if head.LengthBytes = x.sizeBytes(); ranged && head.LengthBytes > 0 {
		x.cutRange()
	}
	switch {
	case head.Status == http.StatusNotModified:
		head.Header.Delete("Content-Type", "Content-Encoding", "Content-Language")
	case head.Status != stored.Status && head.Status != http.StatusPartialContent: // a condition or the range has failed
		head.LengthBytes = 0
		head.Header.Delete("Content-Encoding")
		head.Header.Set("Cache-Control", "no-store")
	case x.is(http.MethodHead) && x.verbatim && manifest.TypedLike(stored.Header.Get("Content-Type")):
		head.LengthBytes = -1 // a GET would have the manifest rewritten
	}
}

func (x *exchange) sizeBytes() int64 {
	switch {
	case x.text != nil:
		return int64(len(x.text))
	case x.plan != nil && x.entry.SizeBytes >= 0:
		return x.entry.SizeBytes + x.plan.GrowthBytes
	}
	return x.entry.SizeBytes
}

func (x *exchange) cutRange() {
	head := &x.head
	totalBytes := head.LengthBytes
	head.Header.Delete(httpcache.ContentDigests...)
	if x.offsetBytes, head.LengthBytes = x.byteRange.Within(totalBytes); head.LengthBytes == 0 {
		head.Status = http.StatusRequestedRangeNotSatisfiable
		head.Header.Set("Content-Range", "bytes */"+strconv.FormatInt(totalBytes, 10))
		return
	}
	head.Status = http.StatusPartialContent
	head.Header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", x.offsetBytes, x.offsetBytes+head.LengthBytes-1, totalBytes))
}
