package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/bytesize"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/logged"
)

type exportCommand struct {
	cli.LogFlags
	Out          string        `required:"" help:"Folder for traces/ and scenario.json." placeholder:"DIR"`
	CacheSize    bytesize.Size `default:"10GB" help:"The edge's cache size, for the scenario."`
	BackhaulMbps float64       `help:"The backhaul's capacity. By default, the highest rate in the log."`
}

func (c *exportCommand) Run(ctx context.Context, console cli.Console) error {
	tracesDir := filepath.Join(c.Out, "traces")
	scenarioPath := filepath.Join(c.Out, "scenario.json")
	if earlier, _ := os.ReadDir(tracesDir); len(earlier) > 0 {
		return fmt.Errorf("%s is not empty; remove it, or choose another --out", tracesDir)
	}
	playbacks, err := c.Playbacks(ctx, console)
	if err != nil {
		return err
	}
	regressors, err := models.Regressors("")
	if err != nil {
		return err
	}
	s := logged.Scenario(playbacks)
	s.CacheBytes = c.CacheSize
	if c.BackhaulMbps != 0 {
		s.BackhaulMbps = c.BackhaulMbps
	}
	written := 0
	for _, p := range playbacks {
		if trace := p.Trace(regressors); trace != nil {
			written++
			err := atomicfile.Write(filepath.Join(tracesDir, fmt.Sprintf("viewer-%06d.csv", written)), trace.CSV())
			if err != nil {
				return err
			}
		}
	}
	if written == 0 {
		return errors.New("no viewer in the log has five timed deliveries; let the edge serve viewers first")
	}
	text, err := json.MarshalIndent(s, "", "  ")
	if err == nil {
		err = atomicfile.Write(scenarioPath, append(text, '\n'))
	}
	if err != nil {
		return err
	}
	if err := s.Validate(); err != nil {
		return fmt.Errorf("edit %s before you use it: %w", scenarioPath, err)
	}
	console.Printf("wrote %d traces to %s, and %s: %d viewers, %d titles, a backhaul of %.1f Mbit/s (0 is unlimited)\n",
		written, tracesDir, scenarioPath, s.Viewers, s.Videos, s.BackhaulMbps)
	return nil
}
