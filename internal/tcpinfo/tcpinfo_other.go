//go:build !linux

package tcpinfo

import "syscall"

// Read reports false: only Linux tells.
func Read(syscall.RawConn) (Info, bool) { return Info{}, false }
