package bottleneck

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// openDevice makes a TUN device with those addresses. It is gone once it is closed.
func openDevice(near, far netip.Addr) (io.ReadWriteCloser, error) {
	const advice = "run as root, or in a network namespace of your own, as `make real-link` does"
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/net/tun for the backhaul: %w; %s", err, advice)
	}
	if err := configure(fd, near, far); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("make a network device for the backhaul: %w; %s", err, advice)
	}
	return os.NewFile(uintptr(fd), "tun"), nil
}

func configure(device int, near, far netip.Addr) error {
	request, err := unix.NewIfreq("nearhit%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(device, unix.TUNSETIFF, request); err != nil {
		return err
	}
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = unix.Close(socket) }()
	setAddress := func(kind uint, address netip.Addr) error {
		return errors.Join(request.SetInet4Addr(address.AsSlice()), unix.IoctlIfreq(socket, kind, request))
	}
	if err := errors.Join(setAddress(unix.SIOCSIFADDR, near), setAddress(unix.SIOCSIFDSTADDR, far)); err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP | unix.IFF_POINTOPOINT | unix.IFF_NOARP)
	return unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request)
}

// listenWithCubic sends as most origins do, whatever this machine's default is.
func listenWithCubic(ctx context.Context, address netip.AddrPort) (net.Listener, error) {
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		var failure error
		err := conn.Control(func(fd uintptr) {
			failure = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic")
		})
		return errors.Join(err, failure)
	}}
	config.SetMultipathTCP(false)
	return config.Listen(ctx, "tcp", address.String())
}
