package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/forecast"
	"github.com/nearhit/nearhit/internal/lab/weblog"
)

type forecastCommand struct {
	Logs              []string      `arg:"" name:"log" help:"Access logs or folders of them, gzipped or not, in any order."`
	Origin            []string      `sep:" " placeholder:"URL" help:"Where the manifests in the log can be read. Without it, the forecast is rough."`
	OriginHeader      []string      `sep:"\n" placeholder:"[ORIGIN=]LINE" help:"Header to send to an origin."`
	BackhaulMbps      float64       `required:"" help:"What the backhaul carries for video."`
	BackhaulRoundTrip time.Duration `help:"Its round trip to the origin, such as 600ms. Without it, the link is taken to be ideal."`
	BackhaulLoss      float64       `placeholder:"PERCENT" help:"The percentage of its packets that is lost."`
	ViewerParam       []string      `placeholder:"NAME" help:"As for serve. Tokens that look like tokens are found without it."`
	ViewerPath        []string      `sep:"\n" placeholder:"REGEXP" help:"Likewise."`
	CacheSize         bytesize.Size `default:"100GB" help:"The size of the cache."`
	LogFormat         string        `placeholder:"FORMAT" env:"-" help:"nginx's log_format, unless the log is in the combined format, JSON, W3C's or Squid's."`
	HTML              string        `default:"forecast.html" placeholder:"FILE" help:"The page to write."`
	JSON              bool          `help:"Print JSON."`
}

func (c *forecastCommand) Run(ctx context.Context, console cli.Console) error {
	switch {
	case !(c.BackhaulMbps >= 0.01 && c.BackhaulMbps <= 1e6):
		return errors.New("--backhaul-mbps must be from 0.01 to 1000000")
	case c.BackhaulRoundTrip < 0 || c.BackhaulRoundTrip > 10*time.Second:
		return errors.New("--backhaul-round-trip must be from 0 to 10s")
	case !(c.BackhaulLoss >= 0 && c.BackhaulLoss <= 20):
		return errors.New("--backhaul-loss must be a percentage from 0 to 20")
	case c.BackhaulLoss > 0 && c.BackhaulRoundTrip == 0:
		return errors.New("what loss does depends on the round trip; add --backhaul-round-trip, such as 600ms")
	}
	contenders, err := modelFlags{}.contenders([]string{"lru", "trimmed:lru", "a3c"})
	if err != nil {
		return err
	}
	const percent = 100
	bars := map[string]*cli.Progress{}
	site := forecast.Site{
		BackhaulMbps: c.BackhaulMbps,
		CacheBytes:   c.CacheSize,
		Plain:        contenders[0],
		Trimmed:      contenders[1],
		Nearhit:      contenders[2],
		OnStep: func(what string, done, total int) {
			if bars[what] == nil {
				bars[what] = console.Progress(what, percent)
			}
			bars[what].Set(int64(percent * done / total))
		},
	}
	site.Trimmed.Name = "trimmed"
	site.RoundTripSec = c.BackhaulRoundTrip.Seconds()
	site.LossShare = c.BackhaulLoss / percent
	if site.Origin, err = c.client(); err != nil {
		return err
	}
	traffic, reader, err := c.read(ctx, console)
	if err != nil {
		return err
	}
	f, err := traffic.Forecast(ctx, site)
	for _, bar := range bars {
		bar.Clear()
	}
	if err != nil {
		return err
	}
	f.Warnings = append(f.Warnings, reader.Notes...)
	if reader.Unreadable > 0 {
		f.Warnings = append(f.Warnings, fmt.Sprintf("%d of %d lines could not be read.",
			reader.Unreadable, reader.Lines))
	}
	if c.JSON {
		err = json.NewEncoder(console.Out).Encode(struct {
			*forecast.Forecast
			Simulated  bool  `json:"simulated"`
			Lines      int64 `json:"lines"`
			Unreadable int64 `json:"unreadable_lines"`
		}{f, true, reader.Lines, reader.Unreadable})
	} else {
		err = f.Sheet().WriteText(console.Out)
	}
	return errors.Join(err, writeSheet(console, f.Sheet(), c.HTML))
}

// client returns nil if no origin is given.
func (c *forecastCommand) client() (*origin.Client, error) {
	if len(c.Origin) == 0 {
		return nil, nil
	}
	routes, err := origin.ParseRoutes(c.Origin)
	if err != nil {
		return nil, err
	}
	return origin.NewClient(routes, origin.Options{Timeout: 5 * time.Second, Headers: c.OriginHeader})
}

func (c *forecastCommand) read(ctx context.Context, console cli.Console) (*forecast.Traffic, *weblog.Reader, error) {
	// as in the settings of serve, or known anyway
	if c.LogFormat == "text" || c.LogFormat == "json" || c.LogFormat == "combined" {
		c.LogFormat = ""
	}
	format, formatErr := weblog.NewFormat(c.LogFormat)
	files, sizeBytes, err := weblog.Files(c.Logs)
	traffic, rulesErr := forecast.NewTraffic(c.ViewerParam, c.ViewerPath)
	if err = errors.Join(formatErr, rulesErr, err); err != nil {
		return nil, nil, err
	}
	progress := console.Progress("reading", max(1, sizeBytes))
	defer progress.Clear()
	reader := &weblog.Reader{Format: format, Visit: traffic.Add, OnBytes: progress.Set}
	for _, file := range files {
		if err := reader.ReadFile(ctx, file); err != nil {
			return nil, nil, err
		}
	}
	if reader.Unreadable > reader.Lines/2 {
		return nil, nil, fmt.Errorf(
			"%d of %d lines are in no known format; copy the log_format from nginx's settings, as in "+
				`--log-format '$remote_addr [$time_local] "$request" $status $body_bytes_sent "$http_user_agent"'`,
			reader.Unreadable, reader.Lines)
	}
	return traffic, reader, nil
}
