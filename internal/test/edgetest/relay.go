package edgetest

import (
	"io"
	"net"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/internal/lab/shaper"
)

// Throttled returns the URL of a relay to base, whose connections share one link.
func Throttled(t testing.TB, base string, link *shaper.Link) string {
	t.Helper()
	scheme, address, _ := strings.Cut(base, "://")
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer near.Close()
				if far, err := shaper.NarrowDialer().Dial("tcp", address); err == nil {
					go func() { _, _ = io.Copy(far, near); _ = far.Close() }()
					_, _ = link.Copy(t.Context(), near, far)
				}
			}()
		}
	}()
	return scheme + "://" + listener.Addr().String()
}
