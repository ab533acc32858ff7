package main

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/fleet"
)

type adminFlags struct {
	Admin      string `default:"127.0.0.1:9090" help:"Admin address of the edge."`
	AdminToken string `help:"Its admin token, if it has one." placeholder:"SECRET"`
}

func (f adminFlags) client() admin.Client { return admin.Client{Address: f.Admin, Token: f.AdminToken} }

type purgeCommand struct {
	Kind   string `arg:"" enum:"url,prefix,title" help:"url, prefix or title."`
	Target string `arg:"" help:"A path or URL. For a title, the path of its manifest."`
	adminFlags
}

func (c *purgeCommand) Run(ctx context.Context, console cli.Console) error {
	count, err := c.client().Purge(ctx, c.Kind, c.Target)
	if err == nil {
		console.Printf("purged objects: %d\n", count)
	}
	return err
}

type publishCommand struct {
	File string `arg:"" help:"A policy model."`
	cli.FleetFlags
}

func (c *publishCommand) Run(ctx context.Context, console cli.Console) error {
	if c.Fleet == "" {
		return errors.New("say where the fleet's NATS is, with --fleet URL")
	}
	policy, err := models.Policy(c.File)
	if err != nil {
		return err
	}
	file, err := os.ReadFile(c.File)
	if err == nil {
		err = fleet.PublishModel(ctx, c.Fleet, c.FleetSecret, file)
	}
	if err == nil {
		console.Printf("published model %s\n", policy.ModelID())
	}
	return err
}

type reloadCommand struct{ adminFlags }

func (c *reloadCommand) Run(ctx context.Context, console cli.Console) error {
	status, err := c.client().Reload(ctx)
	if err == nil {
		console.Printf("running policy %s %s\n", status.Policy, status.Model)
	}
	if len(status.NeedRestart) > 0 {
		console.Printf("These changes need a restart: %s. All others are in effect.\n", strings.Join(status.NeedRestart, ", "))
	}
	return err
}
