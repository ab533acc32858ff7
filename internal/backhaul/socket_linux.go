package backhaul

import (
	"math"
	"syscall"

	"golang.org/x/sys/unix"
)

// readStats reports false if the kernel does not tell. socket may be nil.
func readStats(socket syscall.RawConn) (stats socketStats, ok bool) {
	if socket == nil {
		return stats, false
	}
	var info *unix.TCPInfo
	var err error
	closed := socket.Control(func(fd uintptr) {
		info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
	})
	// A sandbox with a network stack of its own fills in only the oldest fields.
	if closed != nil || err != nil || info.Segs_in == 0 || info.Min_rtt == math.MaxUint32 {
		return stats, false
	}
	return socketStats{
		leastTripSec:   float64(info.Min_rtt) / 1e6,
		sendTripSec:    float64(info.Rtt) / 1e6,
		receiveTripSec: float64(info.Rcv_rtt) / 1e6,
		packets:        info.Data_segs_in,
		outOfOrder:     info.Rcv_ooopack,
		segmentBytes:   int(info.Advmss),
	}, true
}

// clampWindow limits what the origin may have in flight. The kernel's own tuning undoes it now and then.
func clampWindow(fd uintptr, sizeBytes int) {
	// it fails only on a closed socket
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_WINDOW_CLAMP, sizeBytes)
}
