// Command nearhit-train makes the models that nearhit runs.
package main

import (
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

type commands struct {
	Policy     policyCommand     `cmd:"" help:"Train the A3C policy in the simulator."`
	Site       siteCommand       `cmd:"" help:"Fit a model to one edge, from its own decision log."`
	Paper      paperCommand      `cmd:"" help:"Train the LFBM paper's agent as published, and print its comparison."`
	Throughput throughputCommand `cmd:"" help:"Fit the two throughput regressors."`
	Bitrate    bitrateCommand    `cmd:"" help:"Fit the predictor of a viewer's next rendition."`
	Series     seriesCommand     `cmd:"" help:"Train the choice of episodes to prefetch."`
	Rule       ruleCommand       `cmd:"" help:"Search for the written rule's weights."`
	Controls   controlsCommand   `cmd:"" help:"Search for every fitted number outside the networks."`
	cli.Flags
}

func main() { cli.Main("nearhit-train", "Trains the models of the nearhit edge.", &commands{}) }

func loadScenarios(names []string) ([]scenario.Scenario, error) {
	scenarios := make([]scenario.Scenario, len(names))
	for i, name := range names {
		var err error
		if scenarios[i], err = scenario.Load(name); err != nil {
			return nil, err
		}
	}
	return scenarios, nil
}
