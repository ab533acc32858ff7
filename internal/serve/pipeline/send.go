package pipeline

import (
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// A receipt is how the sending went. Whether it all arrived is known only later.
type receipt struct {
	started   bool
	hasBody   bool
	holdSec   float64 // above 0 if the body was paced
	sentBytes int64   // with the head
	sendErr   error
}

func (p *Pipeline) send(x *exchange) {
	x.started = true
	x.noteEdgeWait()
	x.hasBody = x.responder.Start(x.head) && x.head.LengthBytes != 0
	sink, err := cache.Sink(x.responder), error(nil)
	if x.hasBody && x.head.Status < http.StatusMultipleChoices {
		x.holdSec = x.course.HoldSec(x.head.LengthBytes)
	}
	if x.holdSec > 0 {
		sink = &pacer{Sink: sink, startedAt: x.now, hold: time.Duration(x.holdSec * float64(time.Second)), sizeBytes: x.head.LengthBytes, stop: p.Accepting.Done()}
	}
	switch {
	case !x.hasBody:
	case x.text != nil:
		sink.Queue(x.text[x.offsetBytes:][:x.head.LengthBytes])
	case x.plan != nil:
		err = x.writeEdited(sink)
	default:
		err = x.entry.Send(sink, x.offsetBytes, x.head.LengthBytes)
	}
	if x.holdSec > 0 && err == nil {
		err = sink.Flush()
	}
	x.sentBytes, x.sendErr = x.responder.End(err)
}

// noteEdgeWait keeps the time that a cached segment has waited, as for an init segment or a question to the origin, from being taken for the viewer's link.
func (x *exchange) noteEdgeWait() {
	const noticeable = 5 * time.Millisecond
	if x.delivery == nil || x.entry == nil || x.entry.Forward != "" {
		return
	}
	if waited, m := time.Since(x.now), &x.delivery.measured; waited > noticeable && m.OriginWaitSec == 0 {
		m.EdgeWaitSec = waited.Seconds()
		x.responder.Resume()
	}
}

// breakOff ends the response after a panic, with an error if nothing of it has been sent.
func breakOff(x *exchange, fault error) {
	if !x.started {
		header, text := front.Refusal(fault.Error() + "; the edge's log has more")
		x.head = front.Head{Status: http.StatusInternalServerError, Header: header, LengthBytes: int64(len(text))}
		if x.responder.Start(x.head) {
			x.responder.Queue(text)
		}
	}
	x.sentBytes, x.sendErr = x.responder.End(fault)
}

// writeEdited sends the wanted part of the body as the plan changes it.
func (x *exchange) writeEdited(sink cache.Sink) error {
	skip, left := x.offsetBytes, x.head.LengthBytes
	// clip returns which part of the next n bytes is wanted.
	clip := func(n int64) (from, length int64) {
		from = min(skip, n)
		skip, length = skip-from, n-from
		if left >= 0 {
			length = min(length, left)
			left -= length
		}
		return from, length
	}
	at := int64(0)
	for _, edit := range x.plan.Edits {
		if from, length := clip(edit.Offset - at); length > 0 {
			if err := x.entry.Send(sink, at+from, length); err != nil {
				return err
			}
		}
		from, length := clip(int64(len(edit.Insert)))
		sink.Queue(edit.Insert[from:][:length])
		at = edit.Offset + edit.Remove
	}
	if left == 0 {
		return nil
	}
	return x.entry.Send(sink, at+skip, left)
}
