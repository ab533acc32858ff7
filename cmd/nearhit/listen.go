package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/base/version"
	"github.com/nearhit/nearhit/internal/cache/datadir"
)

// bind returns the TCP sockets by their flags.
func (s *service) bind(ctx context.Context) (files map[string]*os.File, err error) {
	files = map[string]*os.File{}
	for flag, address := range map[string]string{
		"listen":       s.flags.Listen,
		"admin":        s.flags.Admin,
		"listen-plain": s.flags.ListenPlain,
	} {
		if (flag == "admin" && address == off) || (flag == "listen-plain" && address == "") {
			continue
		}
		if files[flag], err = s.sockets.Open(ctx, flag, "tcp", address); err != nil {
			return nil, fmt.Errorf("%w; choose another address with --%s%s",
				err, flag, map[string]string{"admin": ", or turn it off"}[flag])
		}
	}
	return files, nil
}

// listen serves on copies of the sockets, which stopServing closes.
func (s *service) listen(ctx context.Context) error {
	files, err := s.bind(ctx)
	if err != nil {
		return err
	}
	server := s.server
	failed := make(chan error, 4)
	listeners := map[string]net.Listener{}
	addresses := map[string]string{}
	for flag, file := range files {
		if listeners[flag], err = net.FileListener(file); err != nil {
			return err
		}
		addresses[flag] = listeners[flag].Addr().String()
	}
	if s.config.HTTP3 {
		var socket net.PacketConn
		file, err := s.sockets.Open(ctx, "http3", "udp", addresses["listen"])
		if err == nil {
			socket, err = net.FilePacketConn(file)
		}
		if err != nil {
			return fmt.Errorf("%w; --http3 needs the UDP port of --listen", err)
		}
		go func() { failed <- server.ServeHTTP3(socket) }()
	}
	ctx, cancel := context.WithCancel(ctx)
	var accepting sync.WaitGroup
	admin := adminServer(server)
	s.failed, s.stopServing = failed, func() {
		cancel()
		admin.SetKeepAlivesEnabled(false)
		for _, listener := range listeners {
			listener.Close()
		}
		accepting.Wait()
	}
	if address, ok := listeners["listen"].Addr().(*net.TCPAddr); ok && s.acme != nil {
		if err := s.acme.Start(ctx, address); err != nil {
			return err
		}
	}
	for flag, listener := range listeners {
		serve := map[string]func(net.Listener) error{
			"listen":       server.Serve,
			"admin":        admin.Serve,
			"listen-plain": server.ServePlain,
		}[flag]
		accepting.Go(func() { failed <- serve(listener) })
	}
	if err := datadir.SetAdmin(s.config.DataDir, addresses["admin"]); err != nil {
		s.logger.Warn("`nearhit decisions --data` will not find this edge; use --admin", "error", err)
	}
	s.logger.Info("serving", "listen", addresses["listen"], "admin", addresses["admin"], "plain",
		addresses["listen-plain"], "policy", s.config.Policy,
		"version", version.String(), "pid", os.Getpid())
	s.sockets.Serving()
	return nil
}

func adminServer(server *edge.Server) *http.Server {
	return &http.Server{Handler: server.AdminHandler(), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
}
