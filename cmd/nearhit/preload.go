package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/base/secret"
	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/serve/preload"
)

type preloadCommand struct {
	URLs      []string      `arg:"" optional:"" name:"url" help:"The path or URL of an MPD or an HLS playlist."`
	Rungs     []string      `default:"all" help:"Which video to fetch: all, lowest, highest, or the best up to a height or a bitrate, such as 720p,400k."`
	Audio     []string      `default:"all" help:"Languages of audio, such as en,de, or all."`
	Subtitles []string      `default:"all" help:"Languages of subtitles, all or none."`
	Mbps      float64       `help:"Limit on the average rate; 0 for none."`
	Header    []string      `sep:"\n" placeholder:"LINE" help:"Header to send, such as 'Origin: https://player.example'. May be repeated."`
	RetryFor  time.Duration `default:"10m" help:"How long to go on trying when the link breaks."`
	Pin       bool          `xor:"pin" help:"Keep the titles from eviction."`
	Open      bool          `help:"Give the titles to everyone who can reach the edge, although the origin wants a login for them."`
	Unpin     bool          `xor:"pin" help:"Let the titles be evicted again."`
	List      bool          `xor:"pin" help:"Show each preloaded title, and whether it is whole."`
	Verify    bool          `xor:"pin" help:"Read the titles back, or all that are pinned, and fetch what they lack."`
	adminFlags
}

func (c *preloadCommand) Run(ctx context.Context, console cli.Console) error {
	names := map[string]string{}
	switch {
	case c.List:
		return c.list(ctx, console)
	case len(c.URLs) > 0:
	case !c.Verify:
		return errors.New("name a manifest or a video file, such as /film/manifest.mpd, or give --list or --verify")
	default:
		titles, err := c.client().Preloaded(ctx)
		if err != nil {
			return err
		}
		for _, t := range titles {
			if t.Pinned {
				c.URLs, names[t.ID] = append(c.URLs, t.ID), t.Name
			}
		}
		if len(c.URLs) == 0 {
			console.Printf("No title is pinned.\n")
		}
	}
	failed := 0
	for _, url := range c.URLs {
		name := textfile.Printable(cmp.Or(names[url], secret.BlankURL(url)))
		err := c.preloadTitle(ctx, console, url, name)
		if ctx.Err() != nil {
			console.Notef("The same command goes on from here.")
			return ctx.Err()
		} else if err != nil {
			console.Notef("%s: %s", name, textfile.Printable(err.Error()))
			failed++
		}
	}
	if failed > 0 {
		return fmt.Errorf("%d of %d titles are not whole; what was fetched is not fetched again", failed, len(c.URLs))
	}
	return nil
}

func (c *preloadCommand) preloadTitle(ctx context.Context, console cli.Console, url, name string) error {
	const steps = 1000
	bar, waiting := console.Progress(name, steps), false
	done, err := c.client().Preload(ctx, preload.Order{
		URL:       url,
		Rungs:     c.Rungs,
		Audio:     c.Audio,
		Subtitles: c.Subtitles,
		Headers:   c.Header,
		Mbps:      c.Mbps,
		RetrySec:  c.RetryFor.Seconds(),
		Pin:       c.Pin,
		Open:      c.Open,
		Unpin:     c.Unpin,
		Verify:    c.Verify,
	}, func(p preload.Progress) {
		if p.Waiting != "" && !waiting {
			bar.Clear()
			console.Notef("%s: trying again for up to %s: %s", name, c.RetryFor, textfile.Printable(p.Waiting))
		}
		waiting = p.Waiting != ""
		bar.Set(int64(steps * p.Done / max(1, p.Objects)))
	})
	bar.Clear()
	for _, warning := range done.Warnings {
		console.Notef("%s: %s", name, warning)
	}
	state := "cached"
	if done.Pinned {
		state = "pinned"
	}
	if err == nil && c.Unpin {
		console.Printf("%s: unpinned\n", name)
	} else if err == nil {
		console.Printf("%s: %s in %d objects is %s; %s was fetched now\n",
			name, bytesize.Size(done.StoredBytes), done.Objects, state, bytesize.Size(done.FetchedBytes))
	}
	return err
}

func (c *preloadCommand) list(ctx context.Context, console cli.Console) error {
	titles, err := c.client().Preloaded(ctx)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(console.Out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "title\tsize\tkept\tlast read\tstate")
	for _, t := range titles {
		kept, state := "cached", "whole"
		if t.Pinned {
			kept = "pinned"
		}
		if t.Missing > 0 {
			state = fmt.Sprintf("lacks %d of %d objects", t.Missing, t.Objects)
		} else if t.Outdated {
			state = "whole, but changed at the origin"
		}
		lastRead := "unknown"
		if !t.LastRead.IsZero() {
			lastRead = t.LastRead.Local().Format("2006-01-02 15:04")
		}
		name := textfile.Printable(t.Name)
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", name, bytesize.Size(t.SizeBytes), kept, lastRead, state)
	}
	return table.Flush()
}
