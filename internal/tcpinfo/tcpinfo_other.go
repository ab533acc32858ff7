//go:build !linux

package tcpinfo

import "syscall"

// NewReader returns nil: only Linux tells.
func NewReader(syscall.RawConn) Reader { return nil }
