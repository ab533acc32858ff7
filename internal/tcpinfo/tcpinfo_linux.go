package tcpinfo

import (
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Read reports false if the kernel does not tell.
func Read(conn syscall.RawConn) (info Info, ok bool) {
	_ = conn.Control(func(fd uintptr) {
		raw, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		// A sandbox's own network stack fills in only the oldest fields.
		if ok = err == nil && raw.Segs_in > 0; !ok {
			return
		}
		info = Info{AckedBytes: int64(raw.Bytes_acked), Busy: time.Duration(raw.Busy_time) * time.Microsecond, Closed: raw.State == unix.BPF_TCP_CLOSE}
		if raw.Min_rtt != math.MaxUint32 {
			info.RoundTrip = time.Duration(raw.Min_rtt) * time.Microsecond
		}
	})
	return info, ok
}
