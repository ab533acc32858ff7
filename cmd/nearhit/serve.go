package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/base/setting"
	"github.com/nearhit/nearhit/internal/base/version"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/cli/certs"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

type serveCommand struct {
	serveFlags
	Check bool `help:"Check the settings, models and certificates, and exit." env:"-"`
}

// A service is an edge, with the parts that the command keeps for it.
type service struct {
	flags     *serveFlags // as at the start
	server    *edge.Server
	logger    *slog.Logger
	logLevel  slog.LevelVar
	accessLog *cli.RotatingLog
	acme      *certs.ACME // or nil
	reloading sync.Mutex
}

func (c *serveCommand) Run(ctx context.Context, console cli.Console) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	s := &service{flags: &c.serveFlags}
	s.logLevel.Set(c.LogLevel)
	s.logger = c.logger(console.Err, &s.logLevel)
	if s.acme, err = c.acme(s.logger); err != nil {
		return err
	}
	config, err := s.configFrom(s.flags)
	if err != nil {
		return err
	}
	if c.Check {
		if err = config.Check(); err == nil {
			console.Printf("The settings are usable.\n")
		}
		return err
	}
	if s.accessLog, err = cli.OpenRotatingLog(c.AccessLog); err != nil {
		return err
	} else if s.accessLog != nil {
		config.AccessLog = s.accessLog
	}
	if s.server, err = edge.New(config); err != nil {
		return err
	}
	failed := make(chan error, 4)
	err = s.listen(ctx, failed)
	for err == nil && ctx.Err() == nil {
		select {
		case err = <-failed:
		case <-ctx.Done():
			s.logger.Info("draining")
		case <-hangups:
			_, _ = s.reload() // it logs the outcome
		}
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), c.DrainTimeout)
	defer cancel()
	return errors.Join(err, s.server.Shutdown(drain))
}

func (s *service) configFrom(flags *serveFlags) (edge.Config, error) {
	config := flags.Edge
	if flags.Admin != off && config.AdminToken == "" && !admin.IsLoopback(flags.Admin) {
		return config, fmt.Errorf("the admin address %s is not on loopback, so it needs a token; set --admin-token or NEARHIT_ADMIN_TOKEN", flags.Admin)
	}
	files, err := certs.Load(flags.TLSCert, flags.TLSKey, s.logger)
	if err == nil {
		config.TLS, config.Logger, config.Reloader = certs.Config(files, s.acme), s.logger, s.reload
	}
	return config, err
}

func (s *service) reload() (needRestart []string, err error) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	// A log that has been rotated must be reopened even if the settings are bad.
	if err := s.accessLog.Reopen(); err != nil {
		s.logger.Error("the old log file stays in use", "error", err)
	}
	if needRestart, err = s.reconfigure(); err != nil {
		s.logger.Error("nothing was reloaded; the old settings go on", "error", err)
		return nil, err
	}
	s.logger.Info("reloaded the settings and the models")
	if len(needRestart) > 0 {
		s.logger.Warn("some changes need a restart", "settings", needRestart)
	}
	return needRestart, nil
}

func (s *service) reconfigure() (needRestart []string, err error) {
	now, err := cli.Reread[commands]()
	if err != nil {
		return nil, err
	}
	flags := &now.Serve.serveFlags
	config, err := s.configFrom(flags)
	if err != nil {
		return nil, err
	}
	if needRestart, err = s.server.Reconfigure(config); err != nil {
		return nil, err
	}
	s.logLevel.Set(flags.LogLevel)
	needRestart = append(needRestart, setting.KeepFixed(flags, s.flags)...)
	slices.Sort(needRestart)
	return needRestart, nil
}

func (s *service) listen(ctx context.Context, failed chan<- error) error {
	f, sockets := s.flags, &net.ListenConfig{}
	open := func(flag, address string, serve func(net.Listener) error) (net.Addr, error) {
		listener, err := sockets.Listen(ctx, "tcp", address)
		if err != nil {
			return nil, fmt.Errorf("%w; choose another address with %s", err, flag)
		}
		go func() { failed <- serve(listener) }()
		return listener.Addr(), nil
	}
	viewers, err := open("--listen", f.Listen, s.server.Serve)
	if err != nil {
		return err
	}
	adminAddress, plainAddress := "", ""
	if f.Admin != off {
		operators, err := open("--admin, or turn it off", f.Admin, adminServer(s.server).Serve)
		if err != nil {
			return err
		}
		adminAddress = operators.String()
	}
	if f.ListenPlain != "" {
		plain, err := open("--listen-plain", f.ListenPlain, s.server.ServePlain)
		if err != nil {
			return err
		}
		plainAddress = plain.String()
	}
	if f.Edge.HTTP3 {
		socket, err := sockets.ListenPacket(ctx, "udp", viewers.String())
		if err != nil {
			return fmt.Errorf("%w; --http3 needs the UDP port of --listen", err)
		}
		go func() { failed <- s.server.ServeHTTP3(socket) }()
	}
	if err := datadir.SetAdmin(f.Edge.DataDir, adminAddress); err != nil {
		s.logger.Warn("`nearhit decisions --data` will not find this edge; use --admin", "error", err)
	}
	s.logger.Info("serving", "listen", viewers.String(), "admin", adminAddress, "plain", plainAddress, "policy", f.Edge.Policy, "version", version.String())
	if address, ok := viewers.(*net.TCPAddr); ok && s.acme != nil {
		return s.acme.Start(ctx, address)
	}
	return nil
}

func adminServer(server *edge.Server) *http.Server {
	return &http.Server{Handler: server.AdminHandler(), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
}
