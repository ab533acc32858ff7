//go:build !linux

package bottleneck

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
)

var errNeedsLinux = errors.New("a backhaul with a round trip can be played only on Linux; `nearhit eval` simulates it")

func openDevice(_, _ netip.Addr) (io.ReadWriteCloser, error) { return nil, errNeedsLinux }

func listenWithCubic(context.Context, netip.AddrPort) (net.Listener, error) {
	return nil, errNeedsLinux
}
