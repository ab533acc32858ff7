package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/base/setting"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/cli/certs"
	"github.com/nearhit/nearhit/internal/cli/handover"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

type serveCommand struct {
	serveFlags
	Check bool `help:"Check the settings, models and certificates, and exit." env:"-"`
}

// A service is an edge, with the parts that the command keeps for it.
type service struct {
	flags     *serveFlags // as at the start
	logger    *slog.Logger
	logLevel  slog.LevelVar
	accessLog *cli.RotatingLog
	acme      *certs.ACME // or nil
	sockets   *handover.Sockets

	failed      chan error // of the present server's listeners
	stopServing func()
	draining    sync.WaitGroup

	reloading sync.Mutex // guards what follows
	config    edge.Config
	server    *edge.Server // nil once it has been stopped for an upgrade
}

func (c *serveCommand) Run(ctx context.Context, console cli.Console) (err error) {
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGHUP, syscall.SIGUSR2)
	memory.LimitHeap()
	s := &service{flags: &c.serveFlags}
	s.logLevel.Set(c.LogLevel)
	s.logger = c.logger(console.Err, &s.logLevel)
	if s.acme, err = c.acme(s.logger); err != nil {
		return err
	}
	if s.config, err = s.configFrom(s.flags); err != nil {
		return err
	}
	if c.Check {
		err = s.config.Check()
		if err == nil {
			console.Printf("The settings are usable.\n")
		}
		return err
	}
	s.accessLog, err = cli.OpenRotatingLog(c.AccessLog)
	if err == nil {
		err = s.inherit(ctx)
	}
	if err == nil {
		err = s.start(ctx)
	}
	for replaced := false; err == nil && !replaced && ctx.Err() == nil; {
		select {
		case err = <-s.failed:
		case <-ctx.Done():
			s.logger.Info("draining")
		case got := <-signals:
			if got == syscall.SIGUSR2 {
				replaced, err = s.upgrade(ctx)
			} else {
				_, _ = s.reload() // it logs the outcome
			}
		}
	}
	if s.sockets != nil {
		s.sockets.Close()
	}
	if s.server != nil {
		err = errors.Join(err, s.drain(ctx, s.server))
	}
	s.draining.Wait()
	return err
}

func (s *service) start(ctx context.Context) (err error) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if s.accessLog != nil {
		s.config.AccessLog = s.accessLog
	}
	if s.server, err = edge.New(s.config); err != nil {
		return err
	}
	return s.listen(ctx)
}

func (s *service) drain(ctx context.Context, server *edge.Server) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.flags.DrainTimeout)
	defer cancel()
	return server.Shutdown(ctx)
}

func (s *service) configFrom(flags *serveFlags) (edge.Config, error) {
	config := flags.Edge
	if flags.Admin != off && config.AdminToken == "" && !admin.IsLoopback(flags.Admin) {
		return config, fmt.Errorf(
			"the admin address %s is not on loopback, so it needs a token; set --admin-token or NEARHIT_ADMIN_TOKEN",
			flags.Admin)
	}
	files, err := certs.Load(flags.TLSCert, flags.TLSKey, s.logger)
	if err == nil {
		config.TLS = certs.Config(files, s.acme)
		config.Logger = s.logger
		config.Reloader = s.reload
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
	if s.server == nil {
		return nil, errors.New("the edge is being upgraded; try again")
	}
	if needRestart, err = s.server.Reconfigure(config); err != nil {
		return nil, err
	}
	setting.KeepFixed(&config, &s.config)
	s.config = config
	s.logLevel.Set(flags.LogLevel)
	needRestart = append(needRestart, setting.KeepFixed(flags, s.flags)...)
	slices.Sort(needRestart)
	return needRestart, nil
}
