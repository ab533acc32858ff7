// Package bottleneck puts a server behind a link with a rate, a round trip, a queue and loss. The link carries
// IP packets, so the kernel's own TCP runs at both ends, with its slow start and its retransmissions.
//
// The link is a TUN device that works as a mirror. Each packet for its far address comes back with source and
// destination swapped, which leaves the checksums right. A client that connects to the far address therefore
// reaches the listener on the near one. This needs Linux, and the right to make a network device.
package bottleneck

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/lab/shaper"
)

// A Link describes the way from the server to its clients. The other way has only its half of the round trip.
type Link struct {
	Mbps      float64
	RoundTrip time.Duration
	Queue     time.Duration // a packet that would wait for longer is dropped
	LossShare float64       // of the packets, at random
}

// A Bottleneck is a listener behind a link.
type Bottleneck struct {
	net.Listener
	// Address is where clients connect.
	Address netip.AddrPort

	link   Link
	device io.ReadWriteCloser
	stop   context.CancelFunc
	pumps  sync.WaitGroup
	// freeAt is when the last packet in the queue will have been sent.
	freeAt atomic.Pointer[time.Time]
}

// A packet is on its way, and arrives at a known time.
type packet struct {
	data  []byte
	dueAt time.Time
}

// Listen makes the link, with a listener on port. The addresses follow from the port, and are in the range that
// RFC 2544 keeps for benchmarks. The bottleneck must be closed.
func Listen(ctx context.Context, link Link, port uint16) (*Bottleneck, error) {
	const mostInFlight = 1 << 16
	high, low := byte(port>>8), byte(port)
	near := netip.AddrFrom4([4]byte{198, 19, high, low})
	far := netip.AddrFrom4([4]byte{198, 18, high, low})
	device, err := openDevice(near, far)
	if err != nil {
		return nil, err
	}
	listener, err := listenWithCubic(ctx, netip.AddrPortFrom(near, port))
	if err != nil {
		return nil, errors.Join(err, device.Close())
	}
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	b := &Bottleneck{Listener: listener, Address: netip.AddrPortFrom(far, port), link: link, device: device, stop: stop}
	b.freeAt.Store(new(time.Now()))
	down := make(chan packet, mostInFlight)
	up := make(chan packet, mostInFlight)
	b.pumps.Go(func() { b.admit(down, up) })
	b.pumps.Go(func() { b.deliver(running, down) })
	b.pumps.Go(func() { b.deliver(running, up) })
	return b, nil
}

// Close removes the link and its listener.
func (b *Bottleneck) Close() error {
	err := b.Listener.Close()
	b.stop()
	_ = b.device.Close() // nothing is lost with it
	b.pumps.Wait()
	return err
}

// Delay returns the round trip that a packet would have now, with its wait in the queue.
func (b *Bottleneck) Delay() time.Duration {
	return b.link.RoundTrip + max(0, time.Until(*b.freeAt.Load()))
}

// admit sends each packet from the device on its way, until the device is closed.
func (b *Bottleneck) admit(down, up chan<- packet) {
	defer close(down)
	defer close(up)
	buffer := make([]byte, 1<<16)
	for {
		n, err := b.device.Read(buffer)
		if err != nil {
			return
		}
		data, now := slices.Clone(buffer[:n]), time.Now()
		sourcePort, isTCP := mirror(data)
		wait := max(0, b.freeAt.Load().Sub(now))
		switch {
		case !isTCP:
		case sourcePort != b.Address.Port():
			up <- packet{data, now.Add(b.link.RoundTrip / 2)}
		case wait <= b.link.Queue && rand.Float64() >= b.link.LossShare:
			sentAt := now.Add(wait + shaper.TimeAt(b.link.Mbps, n))
			b.freeAt.Store(&sentAt)
			down <- packet{data, sentAt.Add(b.link.RoundTrip / 2)}
		}
	}
}

// mirror swaps the addresses of a TCP packet in IPv4.
func mirror(data []byte) (sourcePort uint16, isTCP bool) {
	const leastBytes, tcp = 40, 6
	if len(data) < leastBytes || data[0]>>4 != 4 || data[9] != tcp {
		return 0, false
	}
	source, destination := (*[4]byte)(data[12:]), (*[4]byte)(data[16:])
	*source, *destination = *destination, *source
	headerBytes := 4 * int(data[0]&0x0f)
	return binary.BigEndian.Uint16(data[headerBytes:]), true
}

func (b *Bottleneck) deliver(ctx context.Context, packets <-chan packet) {
	for p := range packets {
		if shaper.Sleep(ctx, time.Until(p.dueAt)) == nil {
			_, _ = b.device.Write(p.data) // a failure is one more lost packet
		}
	}
}
