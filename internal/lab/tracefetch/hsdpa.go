package tracefetch

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var (
	routeLink = regexp.MustCompile(`href="(?:\./)?((?:bus|car|ferry|metro|train|tram)\.[\w.-]+)/?"`)
	logLink   = regexp.MustCompile(`href="(?:\./)?(report\.[\w.-]+\.log)"`)
)

// routes are those of the built-in models, with the number of logs on each. Others are left out.
var routes = map[string]struct {
	part string
	logs int
}{
	"bus.ljansbakken-oslo":           {train, 17},
	"car.aarnes-elverum":             {train, 1},
	"metro.kalbakken-jernbanetorget": {train, 17},
	"tram.jernbanetorget-ljabru":     {train, 8},
	"tram.ljabru-jernbanetorget":     {train, 15},
	"ferry.nesoddtangen-oslo":        {test, 16},
	"train.oslo-vestby":              {test, 2},
	"train.vestby-oslo":              {test, 3},
}

// HSDPA reads a folder index of routes. The ferry and the trains are the test set.
func (f *Fetcher) HSDPA(ctx context.Context, indexURL string) error {
	indexURL = strings.TrimSuffix(indexURL, "/") + "/"
	listed, err := links(ctx, indexURL, routeLink)
	if err != nil {
		return fmt.Errorf("HSDPA: %w; name a mirror with --hsdpa-url", err)
	}
	whole := 0
	for _, name := range listed {
		route, ok := routes[name]
		if !ok {
			f.Notef("HSDPA: left out %s, which the built-in models did not use", name)
			continue
		}
		f.Notef("HSDPA: downloading %s", name)
		before := f.Written
		if err := f.route(ctx, indexURL+name+"/", filepath.Join(f.Dir, route.part, "hsdpa", name)); err != nil {
			return fmt.Errorf("HSDPA: %w; run the command again to go on", err)
		}
		if f.Written-before == route.logs {
			whole++
		}
	}
	if whole < len(routes) {
		f.Notef("warning: only %d of %d HSDPA routes have as many logs as the built-in models had, "+
			"so results will differ; name another source with --hsdpa-url", whole, len(routes))
	}
	f.noteStrays("hsdpa")
	return nil
}

func (f *Fetcher) route(ctx context.Context, routeURL, dir string) error {
	logs, err := links(ctx, routeURL, logLink)
	if err != nil {
		return err
	}
	for _, name := range logs {
		to := filepath.Join(dir, name)
		if _, err := os.Stat(to); err == nil {
			f.count(to)
			continue
		}
		data, err := get(ctx, routeURL+name, maxFileBytes)
		if err != nil {
			return err
		}
		if err := f.keep(to, data); err != nil {
			return err
		}
	}
	return nil
}
