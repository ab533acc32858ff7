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
	"syscall"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/base/version"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/serve/admin"
)

type serveCommand struct {
	serveFlags
	Check bool `help:"Check the settings, models and certificates, and exit." env:"-"`
}

func (c *serveCommand) Run(ctx context.Context, console cli.Console) error {
	config, certificate, err := c.config(console)
	if err != nil {
		return err
	}
	if c.Admin != off && c.AdminToken == "" && !admin.IsLoopback(c.Admin) {
		return fmt.Errorf("the admin address %s is not on loopback, so it needs a token; set --admin-token or NEARHIT_ADMIN_TOKEN", c.Admin)
	}
	if c.Check {
		if err = config.Check(); err == nil {
			console.Printf("The settings are usable.\n")
		}
		return err
	}
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	accessLog, err := cli.OpenRotatingLog(c.AccessLog)
	if err != nil {
		return err
	}
	if accessLog != nil {
		config.AccessLog = accessLog
	}
	server, err := edge.New(config)
	if err != nil {
		return err
	}
	failed := make(chan error, 2)
	err = c.listen(ctx, server, config.Logger, failed)
	for err == nil && ctx.Err() == nil {
		select {
		case err = <-failed:
		case <-ctx.Done():
			config.Logger.Info("draining")
		case <-hangups:
			_ = server.Reload() // it logs the outcome
			if err := errors.Join(certificate.Reload(), accessLog.Reopen()); err != nil {
				config.Logger.Error("the old certificate or log file stays in use", "error", err)
			}
		}
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), c.DrainTimeout)
	defer cancel()
	return errors.Join(err, server.Shutdown(drain))
}

func (c *serveCommand) listen(ctx context.Context, server *edge.Server, logger *slog.Logger, failed chan<- error) error {
	viewers, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Listen)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --listen", err)
	}
	adminAddress := ""
	if c.Admin != off {
		operators, err := new(net.ListenConfig).Listen(ctx, "tcp", c.Admin)
		if err != nil {
			return fmt.Errorf("%w; choose another address with --admin, or turn it off", err)
		}
		adminAddress = operators.Addr().String()
		go func() { failed <- adminServer(server).Serve(operators) }()
	}
	if err := datadir.SetAdmin(c.Data, adminAddress); err != nil {
		logger.Warn("`nearhit decisions --data` will not find this edge; use --admin", "error", err)
	}
	go func() { failed <- server.Serve(viewers) }()
	logger.Info("serving", "listen", viewers.Addr().String(), "admin", adminAddress, "policy", c.Policy, "version", version.String())
	return nil
}

func adminServer(server *edge.Server) *http.Server {
	return &http.Server{Handler: server.AdminHandler(), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}
}
