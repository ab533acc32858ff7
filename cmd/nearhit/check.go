package main

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/cli/check"
)

type checkCommand struct {
	URL    string   `arg:"" help:"An MPD or a multivariant playlist: its URL at the origin, or a file."`
	Origin []string `sep:" " help:"Other origins that the title's URLs lead to." placeholder:"URL"`
	reachFlags
	overrideFlags
	aesFlag
	JSON bool `help:"Print JSON."`
}

func (c *checkCommand) Run(ctx context.Context, console cli.Console) error {
	const percent = 100
	progress := console.Progress("checking", percent)
	sets, err := check.Title(ctx, c.URL, check.Options{
		OtherOrigins: c.Origin, Reach: origin.Options{Hosts: c.OriginHost, Headers: c.OriginHeader, Proxy: c.OriginProxy},
		Policy: cache.Policy{IgnoreSetCookie: c.IgnoreSetCookie, IgnoreCacheControl: c.IgnoreCacheControl}, TrustAES128: c.SubstituteAES128,
	}, func(done, total int) { progress.Set(int64(percent * done / total)) })
	progress.Clear()
	if err != nil {
		return err
	}
	if c.JSON {
		return json.NewEncoder(console.Out).Encode(map[string][]check.Set{"sets": sets})
	}
	for _, set := range sets {
		verdict := "exact bytes only"
		if set.Switchable {
			verdict = "can take virtual hits"
		}
		console.Printf("%s: %s\n", textfile.Printable(set.Name), verdict)
		for _, r := range set.Renditions {
			detail := r.Treatment + "; substitutes? no: " + textfile.Printable(r.Reason)
			if r.Reason == "" {
				detail = r.Treatment + " from " + strings.Trim(fmt.Sprintf("%.0f", r.SubstitutesKbps), "[]")
			}
			console.Printf("  %7.0f kbit/s  %s\n", r.Kbps, detail)
		}
		if i := slices.IndexFunc(set.Renditions, func(r check.Rendition) bool { return r.NotCached != "" }); i >= 0 {
			console.Printf("  Its segments would not be cached: %s.\n", set.Renditions[i].NotCached)
		}
	}
	return nil
}
