package link

import (
	"math"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// newInfoReader returns an infoReader of conn.
func newInfoReader(conn syscall.RawConn) infoReader {
	var raw unix.TCPInfo
	// It runs for every request. unix.GetsockoptTCPInfo would allocate, and tell the scheduler of a call that cannot
	// block.
	ask := func(fd uintptr) {
		size := uint32(unsafe.Sizeof(raw))
		_, _, _ = unix.RawSyscall6(unix.SYS_GETSOCKOPT, fd, unix.IPPROTO_TCP, unix.TCP_INFO,
			uintptr(unsafe.Pointer(&raw)), uintptr(unsafe.Pointer(&size)), 0)
	}
	return func() (tcpInfo, bool) {
		// It stays 0 after an error, and in a sandbox whose own network stack fills in only the oldest fields.
		raw.Segs_in = 0
		if conn.Control(ask) != nil || raw.Segs_in == 0 {
			return tcpInfo{}, false
		}
		info := tcpInfo{
			AckedBytes: int64(raw.Bytes_acked),
			Busy:       time.Duration(raw.Busy_time) * time.Microsecond,
			Closed:     raw.State == unix.BPF_TCP_CLOSE,
		}
		info.Ending = raw.State != unix.BPF_TCP_ESTABLISHED
		if raw.Min_rtt != math.MaxUint32 {
			info.RoundTrip = time.Duration(raw.Min_rtt) * time.Microsecond
		}
		return info, true
	}
}

// limitUnsent keeps the kernel from taking much more than it can send at once. conn may be nil.
func limitUnsent(conn syscall.RawConn, sizeBytes int) {
	if conn != nil {
		_ = conn.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, sizeBytes)
		})
	}
}
