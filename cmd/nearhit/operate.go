package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/decisions"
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
	if err != nil {
		return err
	}
	console.Printf("purged objects: %d\n", count)
	if count > 0 {
		return nil
	}
	console.Notef("%s", c.hint())
	// The example is a courtesy, so a log that cannot be read is no error.
	served := decisions.Filter{Actions: []agent.Action{agent.Hit, agent.Virtual, agent.Fetch}}
	if recent, _ := decisions.Page(ctx, c.client(), served, 1); len(recent) > 0 {
		console.Notef("For comparison, the title that it served last has its manifest at %q.", recent[0].Title)
	}
	return nil
}

// hint says why a purge may have matched nothing, and what to try.
func (c *purgeCommand) hint() string {
	start, _, hasWildcard := strings.Cut(c.Target, "*")
	switch {
	case c.Kind == "title":
		return "This edge knows the title but holds none of its files. " +
			"They were purged or evicted already, or could not be cached."
	case hasWildcard:
		return fmt.Sprintf("Nothing matched, and * is not a wildcard. To remove everything that starts with %q, "+
			"give that to `nearhit purge prefix`.", start)
	case c.Kind == "prefix":
		return fmt.Sprintf("This edge holds nothing that starts with %q. "+
			"A prefix is compared from the first / of the path that players ask for, and case matters.", c.Target)
	}
	return fmt.Sprintf("This edge holds nothing at exactly %q; the query and the case must match too.\n"+
		"Use `nearhit purge prefix` for a folder or for a path with any query, "+
		"and `nearhit purge title` with a manifest's path for a whole video.", c.Target)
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
		console.Printf("These changes need a restart: %s. All others are in effect.\n",
			strings.Join(status.NeedRestart, ", "))
	}
	return err
}
