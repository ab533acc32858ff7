package link

import (
	"net"
	"runtime"
	"sync"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// dismissGrace lets a request that is on its way arrive, or the viewer be told to go away.
const dismissGrace = 200 * time.Millisecond

var longAgo = time.Unix(1, 0)

// A Shared is a connection that carries several responses at once, as HTTP/2 does. It implements front.Connection.
//
// The frames that are written to it are collected while the ones before are being sent, so that they
// leave in few system calls. It is also the only place that knows where in the connection a response ends.
type Shared struct {
	net.Conn
	Link *Conn

	mu        sync.Mutex
	changed   sync.Cond
	collected *[]byte // or nil
	// A receipt is ending until the next frame, which follows all of its response's bytes, and then ended until those
	// are sent.
	ending, ended []front.Receipt
	sending       bool
	err           error
}

// Share must come after the TLS handshake. Closing the result leaves c open.
func (c *Conn) Share() *Shared {
	// What the kernel has taken can neither be overtaken by a more urgent response, nor be taken back if the player
	// gives it up.
	limitUnsent(c.socket.raw, 2*recordBytes)
	c.shared.Store(true)
	s := &Shared{Conn: c.Conn, Link: c}
	s.changed.L = &s.mu
	return s
}

// Begin must be called for each request. It returns the round trip, or 0.
func (s *Shared) Begin(now time.Time) (roundTrip time.Duration) {
	s.Link.settle(func() { roundTrip = s.Link.judge(now, false).RoundTrip })
	return roundTrip
}

// Check implements front.Connection.
func (s *Shared) Check(now time.Time) { s.Link.Check(now) }

// Await implements front.Connection.
func (s *Shared) Await(r front.Receipt, now time.Time) {
	s.mu.Lock()
	failed := s.err != nil
	if !failed {
		s.ending = append(s.ending, r)
	}
	s.mu.Unlock()
	if failed {
		r.Delivered(front.End{At: now})
	}
}

// Idle says that no response is under way, so that no frame will follow for a while.
func (s *Shared) Idle() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.ending) > 0 {
		s.startSending()
	}
}

func (s *Shared) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	stride := &s.Link.socket.stride
	for s.err == nil && s.collected != nil && len(*s.collected) >= min(stride.Bytes(), cap(*s.collected)-slackBytes) {
		s.changed.Wait()
	}
	if s.err != nil {
		return 0, s.err
	}
	if s.collected == nil {
		s.collected = stride.buffer()
	}
	*s.collected = append(*s.collected, p...)
	s.startSending()
	return len(p), nil
}

// startSending needs the lock.
func (s *Shared) startSending() {
	s.ended, s.ending = append(s.ended, s.ending...), nil
	if !s.sending {
		s.sending = true
		go s.send()
	}
}

func (s *Shared) send() {
	runtime.Gosched() // a response's frames come from several goroutines, one after the other
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.collected != nil || len(s.ended) > 0 {
		frames := s.collected
		receipts := s.ended
		err := s.err
		s.collected, s.ended = nil, nil
		s.changed.Broadcast()
		s.mu.Unlock()
		err = s.sendFrames(frames, receipts, err)
		s.mu.Lock()
		s.err = err
	}
	s.sending = false
	s.changed.Broadcast()
}

func (s *Shared) sendFrames(frames *[]byte, receipts []front.Receipt, err error) error {
	c := s.Link
	if frames != nil {
		if err == nil {
			err = c.writeGathered(*frames)
		}
		putBuffer(frames)
	}
	if err != nil {
		c.Abort() // which ends the wait for the next request too
	} else if len(receipts) == 0 {
		return nil
	}
	c.settle(func() {
		now := time.Now()
		if c.mark.known {
			c.judge(now, false)
		}
		for _, r := range receipts {
			if err != nil {
				c.ended = append(c.ended, ended{r, front.End{At: now}})
			} else {
				c.await(r, now)
			}
		}
	})
	return err
}

// Close sends what has been collected, and ends the wait for the next request.
func (s *Shared) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.startSending()
	for s.sending {
		s.changed.Wait()
	}
	s.err = net.ErrClosed
	return s.SetReadDeadline(longAgo)
}

// Linger must follow Close, and waits until all has been acknowledged. A viewer goes on sending frames
// while a response arrives, and a closed socket would answer those with a reset that discards the rest.
func (s *Shared) Linger() {
	c := s.Link
	for deadline := time.Now().Add(c.socket.timeout); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		c.mu.Lock()
		info, known := c.info()
		c.mu.Unlock()
		if !known || info.Closed || info.AckedBytes >= c.SentBytes() {
			return
		}
	}
}
