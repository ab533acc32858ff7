package link

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/base/survive"
	"github.com/nearhit/nearhit/internal/serve/front"
)

func listen(t *testing.T, limit int, sendTimeout time.Duration) *Listener {
	t.Helper()
	inner, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { inner.Close() })
	return &Listener{Listener: inner, ListenerGroup: NewListenerGroup(Rules{MaxConnections: limit}, sendTimeout)}
}

func dial(t *testing.T, l *Listener) net.Conn {
	t.Helper()
	viewer, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { viewer.Close() })
	_ = viewer.SetDeadline(time.Now().Add(time.Minute))
	return viewer
}

func connect(t *testing.T, l *Listener) (*Conn, net.Conn) {
	t.Helper()
	viewer := dial(t, l)
	accepted, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { accepted.Close() })
	return accepted.(*Conn), viewer
}

type ends chan front.End

func (e ends) Delivered(end front.End) { e <- end }

func TestPiecesAndFilesArriveInOrderAndAreAcknowledged(t *testing.T) {
	l := listen(t, 1, time.Minute)
	c, viewer := connect(t, l)
	content := bytes.Repeat([]byte("0123456789"), 300_000)
	path := filepath.Join(t.TempDir(), "body")
	_ = os.WriteFile(path, content, 0o600)
	file, _ := os.Open(path)
	defer file.Close()
	got := make(chan []byte)
	go func() {
		all, _ := io.ReadAll(viewer)
		got <- all
	}()
	c.Begin(time.Now())
	c.QueueCopy([]byte("head"))
	err := errors.Join(c.SendFile(file, 3, 4), c.SendFile(file, 1, 2_000_000))
	c.Queue([]byte("tail"))
	if err = errors.Join(err, c.Flush()); err != nil {
		t.Fatal(err)
	}
	receipt := make(ends, 1)
	c.Await(receipt, time.Now())
	c.Close()
	want := slices.Concat([]byte("head3456"), content[1:2_000_001], []byte("tail"))
	if !bytes.Equal(<-got, want) || c.SentBytes() != int64(len(want)) {
		t.Error("the bytes, or their count, differ")
	}
	for len(receipt) == 0 {
		l.ListenerGroup.Poll(false)
	}
	if end := <-receipt; !end.Complete {
		t.Errorf("got %+v", end)
	}
}

func TestViewerWhoStopsReadingIsDropped(t *testing.T) {
	c, _ := connect(t, listen(t, 1, 50*time.Millisecond))
	c.Queue(make([]byte, 64<<20))
	if err := c.Flush(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestNewcomerTakesThePlaceOfAnIdleConnectionOnly(t *testing.T) {
	l := listen(t, 2, time.Minute)
	busy, _ := connect(t, l)
	busy.Begin(time.Now().Add(-time.Hour))
	idle, _ := connect(t, l)
	idle.MarkIdle(time.Now().Add(-time.Minute))
	newcomer, _ := connect(t, l)
	newcomer.Begin(time.Now())
	if _, err := idle.Read(make([]byte, 1)); !errors.Is(err, io.EOF) || l.ListenerGroup.Count() != 2 {
		t.Errorf("the idle connection reads %v, and %d are counted", err, l.ListenerGroup.Count())
	}
	go func() { _, _ = l.Accept() }()
	surplus := dial(t, l)
	_ = surplus.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
	if _, err := surplus.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("before it asked, the surplus viewer was answered, with the error %v", err)
	}
	_ = surplus.SetReadDeadline(time.Now().Add(time.Minute))
	_, _ = io.WriteString(surplus, "GET / HTTP/1.1\r\n\r\n")
	if said, _ := io.ReadAll(surplus); !bytes.HasPrefix(said, []byte("HTTP/1.1 503")) {
		t.Errorf("the surplus viewer got %q", said)
	}
}

type receiptFunc func(front.End)

func (f receiptFunc) Delivered(end front.End) { f(end) }

func TestReceiptIsToldWithoutTheConnectionsLock(t *testing.T) {
	l := listen(t, 1, time.Minute)
	c, _ := connect(t, l)
	c.Begin(time.Now())
	open := false
	c.Await(receiptFunc(func(front.End) {
		open = c.Line.IsOpen() // which takes that lock
		panic("broken")
	}), time.Now())
	_ = survive.Run(slog.New(slog.DiscardHandler), "polling", func() { l.ListenerGroup.Poll(true) })
	c.Begin(time.Now())
	if !open {
		t.Error("the receipt was not told")
	}
}
