package link

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A socket counts the bytes it sends, and fails a write that makes no progress for its timeout.
type socket struct {
	net.Conn
	raw       syscall.RawConn // nil unless it is the kernel's
	info      infoReader      // or nil
	timeout   time.Duration
	sentBytes atomic.Int64
	closing   atomic.Bool // a write must not wait for room any more

	writing   sync.Mutex // TLS also writes from the goroutine that reads
	gathering bool
	gathered  *[]byte // from the stride, or nil
	stride    Stride

	// The write under way. They are fields so that a write allocates nothing.
	step              func(fd uintptr) bool
	buffers           [][]byte
	single            [1][]byte
	file              int
	offset, fileBytes int64
	waited            bool
	err               error
}

func newSocket(conn net.Conn, timeout time.Duration) *socket {
	s := &socket{Conn: conn, timeout: timeout}
	if kernel, ok := conn.(syscall.Conn); ok {
		s.raw, _ = kernel.SyscallConn()
		if s.raw != nil {
			s.info = newInfoReader(s.raw)
		}
	}
	s.step = s.pushUntilFull
	return s
}

// gather makes Write collect its bytes, and send them a stride at a time, until endGathering.
func (s *socket) gather() {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.gathering = true
}

func (s *socket) endGathering() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.gathering = false
	return s.sendGathered()
}

func (s *socket) sendGathered() error {
	buffer := s.gathered
	if buffer == nil {
		return nil
	}
	s.gathered = nil
	defer putBuffer(buffer)
	defer s.stride.Note(len(*buffer), time.Now())
	return s.write(*buffer)
}

func (s *socket) Write(p []byte) (int, error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if !s.gathering {
		return len(p), s.write(p)
	}
	if s.gathered == nil {
		s.gathered = s.stride.buffer()
	}
	*s.gathered = append(*s.gathered, p...)
	// so that a head does not push the end of a stride into a call of its own
	if len(*s.gathered) < s.stride.Bytes()+recordBytes/2 {
		return len(p), nil
	}
	return len(p), s.sendGathered()
}

func (s *socket) write(p []byte) error {
	if len(p) == 0 {
		return nil
	}
	if s.raw != nil {
		s.single[0] = p
		defer clear(s.single[:])
		return s.send(s.single[:], nil, 0, 0)
	}
	for part := range slices.Chunk(p, 64<<10) {
		_ = s.SetWriteDeadline(time.Now().Add(s.timeout))
		n, err := s.Conn.Write(part)
		s.sentBytes.Add(int64(n))
		if err != nil {
			return err
		}
	}
	return s.SetWriteDeadline(time.Time{})
}

// send writes buffers, which it uses up, and then length bytes of file, if there is one.
func (s *socket) send(buffers [][]byte, file *os.File, offset, length int64) error {
	s.buffers = buffers
	s.offset = offset
	s.fileBytes = length
	s.waited = false
	s.err = nil
	if file != nil {
		s.file = int(file.Fd())
	}
	err := s.raw.Write(s.step)
	if s.waited {
		_ = s.SetWriteDeadline(time.Time{})
	}
	if err != nil {
		return err
	}
	return s.err
}

// pushUntilFull reports false if it must be called again when there is room.
func (s *socket) pushUntilFull(fd uintptr) bool {
	for progress := !s.waited; len(s.buffers) > 0 || s.fileBytes > 0; {
		n, err := s.push(int(fd))
		if n > 0 {
			s.sentBytes.Add(int64(n))
			progress = true
		}
		switch {
		case err == nil && n == 0:
			s.err = io.ErrUnexpectedEOF // the file is shorter than it was
			return true
		case err == nil, errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EAGAIN) && !s.closing.Load():
			s.waited = true
			if progress {
				_ = s.SetWriteDeadline(time.Now().Add(s.timeout))
			}
			return false
		default:
			s.err = err
			return true
		}
	}
	return true
}

func (s *socket) push(fd int) (int, error) {
	const maxBuffers, maxFileBytes = 512, 4 << 20
	if len(s.buffers) == 0 {
		offset := s.offset // only some systems advance it
		n, err := unix.Sendfile(fd, s.file, &offset, int(min(s.fileBytes, maxFileBytes)))
		s.offset += int64(max(n, 0))
		s.fileBytes -= int64(max(n, 0))
		return n, err
	}
	n, err := unix.Writev(fd, s.buffers[:min(len(s.buffers), maxBuffers)])
	for left := n; left > 0; {
		taken := min(left, len(s.buffers[0]))
		s.buffers[0], left = s.buffers[0][taken:], left-taken
		if len(s.buffers[0]) == 0 {
			s.buffers = s.buffers[1:]
		}
	}
	return n, err
}
