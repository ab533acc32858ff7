//go:build !linux

package backhaul

import "syscall"

// readStats reports false, because only Linux tells.
func readStats(syscall.RawConn) (socketStats, bool) { return socketStats{}, false }

// clampWindow limits what the origin may have in flight, by the size of the receive buffer.
func clampWindow(fd uintptr, sizeBytes int) {
	const mostBytes = 4 << 20 // these systems refuse much more
	_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, min(sizeBytes, mostBytes))
}
