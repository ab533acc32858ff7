package link

import (
	"errors"
	"io"
	"net"
	"os"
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

	// The write under way. They are fields so that a write allocates nothing.
	step              func(fd uintptr) bool
	buffers           [][]byte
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

func (s *socket) Write(p []byte) (n int, err error) {
	const stepBytes = 64 << 10
	for n < len(p) && err == nil {
		_ = s.SetWriteDeadline(time.Now().Add(s.timeout))
		var written int
		written, err = s.Conn.Write(p[n:min(len(p), n+stepBytes)])
		s.sentBytes.Add(int64(written))
		n += written
	}
	_ = s.SetWriteDeadline(time.Time{})
	return n, err
}

// send writes buffers, which it uses up, and then length bytes of file, if there is one.
func (s *socket) send(buffers [][]byte, file *os.File, offset, length int64) error {
	s.buffers, s.offset, s.fileBytes, s.waited, s.err = buffers, offset, length, false, nil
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
		case errors.Is(err, unix.EAGAIN):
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
		s.offset, s.fileBytes = s.offset+int64(max(n, 0)), s.fileBytes-int64(max(n, 0))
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
