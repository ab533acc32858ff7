package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

type decisionsCommand struct {
	cli.LogFlags
	List    listCommand    `cmd:"" default:"withargs" help:"List or summarise decisions."`
	Explain explainCommand `cmd:"" help:"Say in plain words why one decision was made."`
}

type listCommand struct {
	Since     string `help:"From this time or age on, such as 15m or 2026-01-31T12:00:00Z." placeholder:"TIME"`
	Until     string `help:"Up to this time or age." placeholder:"TIME"`
	Viewer    string `help:"Of this viewer." placeholder:"ID"`
	Title     string `help:"Of this title: the path of its manifest." placeholder:"PATH"`
	Address   string `help:"Of the viewers at this address, although it is logged as a hash." placeholder:"IP" env:"-"`
	Action    string `help:"Only hit, virtual, fetch or prefetch; several with commas."`
	RequestID string `help:"With this X-Request-Id." placeholder:"ID"`
	Group     string `help:"Of this group: policy, control or shadow."`
	Decided   bool   `help:"Only those in which the policy had a choice."`
	After     int64  `help:"The page after this id." placeholder:"ID"`
	Before    int64  `help:"The page before this id." placeholder:"ID"`
	Limit     int    `default:"-1" help:"Most decisions to show; 0 for all. By default a table shows the last 50, and the other formats all." placeholder:"N"`
	Follow    bool   `short:"f" xor:"follow" help:"Go on showing new decisions."`
	By        string `xor:"follow" help:"Summarise by all, action, kind, viewer, device, title, group, edge, reason, bound, model, rendition, minute, hour or day." placeholder:"KEY"`
	Format    string `default:"table" enum:"table,json,csv" help:"table, json (an object a line) or csv."`
}

func (c *listCommand) Run(ctx context.Context, console cli.Console, parent *decisionsCommand) error {
	filter, err := decisions.ParseFilter(url.Values{
		"since":      {c.Since},
		"until":      {c.Until},
		"viewer":     {c.Viewer},
		"title":      {c.Title},
		"action":     {c.Action},
		"request_id": {c.RequestID},
		"address":    {c.Address},
		"group":      {c.Group},
		"decided":    {strconv.FormatBool(c.Decided)},
		"after":      {fmt.Sprint(c.After)},
		"before":     {fmt.Sprint(c.Before)},
	}, time.Now())
	if err != nil {
		return err
	}
	source, closeLog, err := parent.OpenLog(ctx)
	if err != nil {
		return err
	}
	defer closeLog()
	if _, stopped := source.(*decisions.Log); stopped && c.Follow {
		return errors.New("--follow needs a running edge, and none is using this data directory")
	}
	if c.By != "" {
		return c.summarise(ctx, console, source, filter)
	}
	printer := decisions.RecordPrinter(console.Out, c.Format)
	if c.Limit < 0 && (c.Format == "table" || c.Follow) {
		c.Limit = 50
	}
	for err = c.show(ctx, printer, source, &filter); err == nil &&
		c.Follow; err = c.show(ctx, printer, source, &filter) {
		c.Limit = 0
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(decisions.FlushInterval):
		}
	}
	return err
}

// show prints the oldest first, and moves the filter past what it has printed.
func (c *listCommand) show(
	ctx context.Context,
	printer *decisions.Printer[*decisions.Record],
	source decisions.Source,
	filter *decisions.Filter,
) error {
	const batch = 1000
	order := decisions.Order(c.Limit > 0 && filter.After == 0)
	var rows []*decisions.Record
	var printErr error
	count := 0
	err := source.Scan(ctx, *filter, order, func(r *decisions.Record) bool {
		rows = append(rows, r)
		count++
		filter.After = max(filter.After, r.ID)
		if order == decisions.OldestFirst && len(rows) == batch {
			printErr, rows = printer.Print(rows), nil
		}
		return count != c.Limit && printErr == nil
	})
	if order == decisions.NewestFirst {
		slices.Reverse(rows)
	}
	if err = errors.Join(err, printErr); err != nil {
		return err
	}
	return printer.Print(rows)
}

func (c *listCommand) summarise(
	ctx context.Context, console cli.Console, source decisions.Source, filter decisions.Filter,
) error {
	groups, err := decisions.Summarise(ctx, source, filter, c.By, max(0, c.Limit))
	if err != nil {
		return err
	}
	if strings.EqualFold(c.By, "group") {
		defer console.Notef("QoE is the edge's estimate. `nearhit report` says whether a trial's difference is clear.")
	}
	return decisions.SummaryPrinter(console.Out, c.Format).Print(groups)
}

type explainCommand struct {
	ID string `arg:"" help:"The decision's id, or the response's X-Request-Id."`
}

func (c *explainCommand) Run(ctx context.Context, console cli.Console, parent *decisionsCommand) error {
	source, closeLog, err := parent.OpenLog(ctx)
	if err != nil {
		return err
	}
	defer closeLog()
	record, err := decisions.Find(ctx, source, c.ID)
	if err != nil {
		return err
	}
	if record == nil {
		return fmt.Errorf("no decision has the id %.80q; `nearhit decisions` lists them", c.ID)
	}
	for _, line := range decisions.Explain(record) {
		console.Printf("%s\n", textfile.Printable(line))
	}
	return nil
}
