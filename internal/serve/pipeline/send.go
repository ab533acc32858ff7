package pipeline

import (
	"net/http"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/decide/levers"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// A receipt is how the sending went. Whether it all arrived is known only later.
type receipt struct {
	holdSec   float64 // above 0 if the body was paced
	bodyBytes int64   // of an entry's response, with its head; 0 if it had no body
	err       error
	fetchedAt time.Time // as in cache.Entry, or zero
}

func (p *Pipeline) send(responder front.Responder, q *query, r *reply, s *shaped, pace levers.Pace) (sent receipt) {
	if s.head.Status == http.StatusSwitchingProtocols {
		return tunnel(responder, q, r, s)
	}
	length, startedAt := s.head.LengthBytes, q.ArrivedAt
	if pace.WaitSec > 0 && length > 0 && s.head.Status < http.StatusMultipleChoices {
		startedAt = startedAt.Add(duration(pace.WaitSec))
		sleepUntil(startedAt, p.Accepting.Done())
		responder.Resume()
	}
	if !responder.Start(s.head) || length == 0 {
		_, sent.err = responder.End(nil)
		return sent
	}
	sink, err := cache.Sink(responder), error(nil)
	if s.head.Status < http.StatusMultipleChoices {
		sent.holdSec = pace.HoldSec(length)
	}
	if sent.holdSec > pace.WaitSec {
		sink = &pacer{
			Sink:      sink,
			startedAt: startedAt,
			hold:      duration(sent.holdSec - pace.WaitSec),
			sizeBytes: length,
			stop:      p.Accepting.Done(),
		}
	}
	switch {
	case r.text != nil:
		sink.Queue(r.text[s.offsetBytes:][:length])
	case r.plan != nil:
		err = r.writeEdited(sink, s.offsetBytes, length)
	default:
		err = r.entry.Send(sink, s.offsetBytes, length)
	}
	if r.entry != nil {
		sent.fetchedAt = r.entry.FetchedAt()
	}
	if sent.holdSec > 0 && err == nil {
		err = sink.Flush()
	}
	sent.bodyBytes, sent.err = responder.End(err)
	if r.form == ownForm {
		sent.bodyBytes = 0
	}
	return sent
}

// breakOff ends the response after a panic, with an error if it had not been shaped yet.
func breakOff(responder front.Responder, s shaped, fault error) (shaped, receipt) {
	if s.head.Status == 0 {
		header, text := front.Refusal(fault.Error() + "; the edge's log has more")
		s.head = front.Head{Status: http.StatusInternalServerError, Header: header, LengthBytes: int64(len(text))}
		if responder.Start(s.head) {
			responder.Queue(text)
		}
	}
	_, _ = responder.End(fault)
	return s, receipt{err: fault}
}

// writeEdited sends the body as the plan changes it, but for the first skip bytes, and at most left unless that is −1.
func (r *reply) writeEdited(sink cache.Sink, skip, left int64) error {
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
	for _, edit := range r.plan.Edits {
		if from, length := clip(edit.Offset - at); length > 0 {
			if err := r.entry.Send(sink, at+from, length); err != nil {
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
	return r.entry.Send(sink, at+skip, left)
}
