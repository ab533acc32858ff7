//go:build !linux

package link

import "syscall"

// newInfoReader returns nil: only Linux tells.
func newInfoReader(syscall.RawConn) infoReader { return nil }

func limitUnsent(syscall.RawConn, int) {}
