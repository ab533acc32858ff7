// Package handover passes listening sockets to a new process of the same program.
//
// The new one says when it has checked its settings, is told when the data directory is free, and says when it serves.
// Each of these is one byte on a socket that only the two share. Later releases must keep to that.
package handover

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// variable lists the sockets' names, in the order of their descriptors. Those follow the shared socket's.
const variable, sharedDescriptor = "INHERITED_BY_NEARHIT", 3

// Sockets stay open while the servers that use them come and go. They are not safe for concurrent use.
type Sockets struct {
	program         string // is noted at the start, because the file may be replaced
	open, inherited map[string]*os.File
	predecessor     *os.File // or nil
	obstacle        error    // why a successor would not last, or nil
}

// Inherit takes up those that this process was given, if any.
func Inherit() (s *Sockets, err error) {
	s = &Sockets{open: map[string]*os.File{}, inherited: map[string]*os.File{}}
	take := func(descriptor int) *os.File {
		syscall.CloseOnExec(descriptor)
		return os.NewFile(uintptr(descriptor), "inherited")
	}
	if names, given := os.LookupEnv(variable); given {
		s.predecessor = take(sharedDescriptor)
		for i, name := range strings.Split(names, "\n") {
			s.inherited[name] = take(sharedDescriptor + 1 + i)
		}
	}
	s.obstacle = ownParentage(s.HasPredecessor()).obstacle()
	if s.HasPredecessor() && s.obstacle != nil { // an earlier release does not look for it
		return s, s.obstacle
	}
	if s.program, err = exec.LookPath(os.Args[0]); err != nil { // a link is followed anew each time
		s.program, err = os.Executable()
	}
	return s, errors.Join(err, os.Unsetenv(variable))
}

// Open returns the socket for a purpose, and binds it unless it is at that address already. The network is tcp or udp.
func (s *Sockets) Open(ctx context.Context, purpose, network, address string) (file *os.File, err error) {
	name := purpose + " " + network + " " + address
	if s.inherited[name] != nil {
		s.open[name] = s.inherited[name]
		delete(s.inherited, name)
	}
	if s.open[name] != nil {
		return s.open[name], nil
	}
	var socket io.Closer
	if network == "udp" {
		socket, err = new(net.ListenConfig).ListenPacket(ctx, network, address)
	} else {
		socket, err = new(net.ListenConfig).Listen(ctx, network, address)
	}
	if err != nil {
		return nil, err
	}
	defer socket.Close()
	s.open[name], err = socket.(interface{ File() (*os.File, error) }).File()
	return s.open[name], err
}

// Close lets go of all sockets. Each stays open for as long as a server or another process has it.
func (s *Sockets) Close() {
	for _, file := range s.open {
		file.Close()
	}
}

// HasPredecessor reports whether another process waits for this one.
func (s *Sockets) HasPredecessor() bool { return s.predecessor != nil }

// AwaitTurn tells the predecessor that this process can start, and waits until the data directory is free.
func (s *Sockets) AwaitTurn() error {
	_, err := s.predecessor.Write([]byte{1})
	if err == nil {
		_, err = s.predecessor.Read(make([]byte, 1))
	}
	return err
}

// Serving lets the predecessor go, with the sockets that are no longer wanted.
func (s *Sockets) Serving() {
	for _, file := range s.inherited {
		file.Close()
	}
	clear(s.inherited)
	if s.predecessor != nil {
		_, _ = s.predecessor.Write([]byte{1}) // if it has gone, nobody waits
		s.predecessor.Close()
		s.predecessor = nil
	}
}

// A Successor is a process that waits for its turn.
type Successor struct {
	cmd    *exec.Cmd
	shared net.Conn
}

// Start runs the program as it now is on disk, with the same arguments, and waits until that has checked its settings.
func (s *Sockets) Start(ctx context.Context) (*Successor, error) {
	if s.obstacle != nil {
		return nil, s.obstacle
	}
	syscall.ForkLock.RLock()
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(pair[0])
		syscall.CloseOnExec(pair[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	own := os.NewFile(uintptr(pair[0]), "shared")
	other := os.NewFile(uintptr(pair[1]), "shared")
	names := slices.Sorted(maps.Keys(s.open))
	defer own.Close()
	next := &Successor{cmd: &exec.Cmd{
		Path:       s.program,
		Args:       os.Args,
		Env:        append(os.Environ(), variable+"="+strings.Join(names, "\n")),
		Stdout:     os.Stdout,
		Stderr:     os.Stderr,
		ExtraFiles: []*os.File{other},
	}}
	for _, name := range names {
		// A File that package net has made would be put into blocking mode here, and with it the listener that is in
		// use.
		copied, err := duplicate(s.open[name])
		if err != nil {
			other.Close()
			return nil, err
		}
		defer copied.Close()
		next.cmd.ExtraFiles = append(next.cmd.ExtraFiles, copied)
	}
	next.shared, err = net.FileConn(own)
	if err == nil {
		err = next.cmd.Start()
	}
	other.Close()
	if err != nil {
		return nil, err
	}
	return next, next.await(ctx, time.Minute)
}

func duplicate(file *os.File) (copied *os.File, err error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(descriptor uintptr) {
		var own int
		own, err = unix.FcntlInt(descriptor, unix.F_DUPFD_CLOEXEC, 0)
		if err == nil {
			copied = os.NewFile(uintptr(own), file.Name())
		}
	})
	return copied, errors.Join(controlErr, err)
}

// TakeOver says that the data directory is free, and waits until the successor serves.
func (n *Successor) TakeOver(ctx context.Context) error {
	_, _ = n.shared.Write([]byte{1}) // if it has gone, the read fails too
	if err := n.await(ctx, 5*time.Minute); err != nil {
		return err
	}
	if systemd, err := new(net.Dialer).DialContext(ctx, "unixgram", os.Getenv("NOTIFY_SOCKET")); err == nil {
		defer systemd.Close()
		_, _ = fmt.Fprintf(systemd, "MAINPID=%d", n.cmd.Process.Pid) // else it stops the service when this process ends
	}
	return n.shared.Close()
}

// await ends the successor unless it gives its sign in time.
func (n *Successor) await(ctx context.Context, patience time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { n.shared.Close() })()
	if _, err := n.shared.Read(make([]byte, 1)); err == nil {
		return nil
	}
	n.shared.Close()
	_ = n.cmd.Process.Kill() // it may have ended
	_ = n.cmd.Wait()
	return errors.Join(fmt.Errorf("%s ended, and should have said why above", n.cmd.Path), ctx.Err())
}
