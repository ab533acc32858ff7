package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/origin"
	"github.com/nearhit/nearhit/internal/media/token"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/cli/check"
)

type checkCommand struct {
	URL    string   `arg:"" help:"An MPD or a multivariant playlist: its URL at the origin, or a file."`
	Second string   `arg:"" optional:"" name:"url2" help:"The same title with another viewer's token."`
	Origin []string `sep:" " help:"Other origins that the title's URLs lead to." placeholder:"URL"`

	// These mean what they do to serve.
	OriginHost         []string       `sep:" " placeholder:"[ORIGIN=]HOST" help:"Host to send to an origin, or to all."`
	OriginHeader       []string       `sep:"\n" placeholder:"[ORIGIN=]LINE" help:"Header to send to an origin, or to all, such as 'X-Key: value'. May be repeated."`
	OriginProxy        string         `placeholder:"URL" help:"Reach the origins through this HTTP proxy."`
	IgnoreSetCookie    *regexp.Regexp `placeholder:"REGEXP" help:"Paths for which the origin's cookies are dropped, so that they can be cached."`
	IgnoreCacheControl *regexp.Regexp `placeholder:"REGEXP" help:"Paths for which the origin's Cache-Control, Expires and the like are not heeded."`
	OriginCA           string         `name:"origin-ca" placeholder:"FILE" help:"PEM certificates to trust for origins, beside the system's."`
	FollowRedirects    []string       `placeholder:"HOST" help:"Follow an origin's redirects to this host."`
	ViewerParam        []string       `placeholder:"NAME" help:"A query parameter that holds a viewer's token."`
	ViewerPath         []string       `sep:"\n" placeholder:"REGEXP" help:"A part of the path that holds a viewer's token."`
	IgnoreParam        []string       `placeholder:"NAME" help:"A query parameter to leave out of the cache key."`
	SubstituteAES128   bool           `name:"substitute-aes-128" help:"Substitute MPEG-TS under AES-128, which the edge cannot look into, on the playlist's word."`

	JSON        bool `xor:"output" help:"Print JSON."`
	PrintConfig bool `xor:"output" help:"Load the title as two viewers, and print a settings file with which they share it safely."`
}

func (c *checkCommand) Run(ctx context.Context, console cli.Console) error {
	const percent = 100
	tokens, tokensErr := token.New(c.ViewerParam, c.ViewerPath)
	roots, err := cli.Roots("--origin-ca", c.OriginCA)
	if err = cmp.Or(tokensErr, err); err != nil {
		return err
	}
	options := check.Options{
		OtherOrigins: c.Origin, Second: c.Second, TrustAES128: c.SubstituteAES128,
		Reach: origin.Options{
			Hosts:         c.OriginHost,
			Headers:       c.OriginHeader,
			Proxy:         c.OriginProxy,
			Roots:         roots,
			RedirectHosts: c.FollowRedirects,
		},
		Policy: cache.Policy{
			IgnoreSetCookie:    c.IgnoreSetCookie,
			IgnoreCacheControl: c.IgnoreCacheControl,
			IgnoredParameters:  c.IgnoreParam,
			Tokens:             tokens,
		},
	}
	if c.PrintConfig {
		sharing, err := check.Share(ctx, c.URL, options)
		if err == nil {
			console.Printf("%s", sharing.Config())
		}
		return err
	}
	progress := console.Progress("checking", percent)
	sets, err := check.Title(ctx, c.URL, options, func(done, total int) { progress.Set(int64(percent * done / total)) })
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
