package pipeline

import (
	"os"
	"time"

	"github.com/nearhit/nearhit/internal/cache"
)

// A pacer is a sink that spreads a body evenly over a time. It never holds back what is behind that schedule.
type pacer struct {
	cache.Sink
	startedAt            time.Time
	hold                 time.Duration
	sizeBytes, sentBytes int64
	stop                 <-chan struct{} // ends the waiting
	err                  error
}

// step waits until the next of at most n bytes are due, and returns how many those are.
func (p *pacer) step(n int64) int64 {
	const stepTime, leastBytes = 50 * time.Millisecond, 2 << 10
	n = min(n, max(leastBytes, int64(float64(p.sizeBytes)*float64(stepTime)/float64(p.hold))))
	p.sentBytes += n
	due := p.startedAt.Add(time.Duration(float64(p.hold) * float64(p.sentBytes) / float64(p.sizeBytes)))
	if time.Until(due) > 0 && p.Flush() == nil {
		sleepUntil(due, p.stop)
		p.Resume()
	}
	return n
}

func (p *pacer) Queue(data []byte) {
	for len(data) > 0 && p.err == nil {
		n := p.step(int64(len(data)))
		p.Sink.Queue(data[:n])
		data = data[n:]
	}
}

func (p *pacer) SendFile(file *os.File, offset, length int64) error {
	for end := offset + length; offset < end && p.err == nil; {
		if n := p.step(end - offset); p.err == nil {
			p.err, offset = p.Sink.SendFile(file, offset, n), offset+n
		}
	}
	return p.err
}

func (p *pacer) Flush() error {
	if p.err == nil {
		p.err = p.Sink.Flush()
	}
	return p.err
}

func sleepUntil(due time.Time, stop <-chan struct{}) {
	select {
	case <-time.After(time.Until(due)):
	case <-stop:
	}
}

func duration(sec float64) time.Duration { return time.Duration(sec * float64(time.Second)) }
