package main

import (
	"context"

	"github.com/nearhit/nearhit/internal/admin"
	"github.com/nearhit/nearhit/internal/cli"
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

type reloadCommand struct{ adminFlags }

func (c *reloadCommand) Run(ctx context.Context, console cli.Console) error {
	status, err := c.client().Reload(ctx)
	if err == nil {
		console.Printf("running policy %s %s\n", status.Policy, status.Model)
	}
	return err
}
