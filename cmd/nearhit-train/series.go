package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/cli"
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/lab/study"
)

type seriesCommand struct {
	History  string  `help:"CSV file with the columns viewer, series, episode and time." placeholder:"FILE"`
	Data     string  `help:"Data directory of a stopped edge, for its own history." placeholder:"DIR" env:"-"`
	Viewers  int     `default:"2000" help:"Without either, so many viewers are generated."`
	Out      string  `required:"" help:"Model file to write." placeholder:"FILE"`
	TradeOff string  `help:"Where to draw the trade-off over λ₁; beside the model by default." placeholder:"FILE.svg"`
	Lambda1  float64 `name:"lambda1" default:"0.9" help:"Weight of start-up delay against money."`
	Seed     uint64  `default:"1" help:"Seed of the viewers, the loads and the replay."`
}

func (c *seriesCommand) Run(console cli.Console) error {
	if !(c.Lambda1 >= 0 && c.Lambda1 <= 100) || c.Viewers < 5 || c.Viewers > 100_000 {
		return errors.New("--lambda1 must be from 0 to 100, and --viewers from 5 to 100000")
	}
	viewings, source, err := c.read()
	if err != nil {
		return err
	}
	var fit, heldOut []study.Viewing
	for i, v := range viewings {
		if i%5 == 4 {
			heldOut = append(heldOut, v)
		} else {
			fit = append(fit, v)
		}
	}
	if len(heldOut) == 0 {
		heldOut = fit
		source += "; too few to keep any back, so these were trained on"
	}
	const minSteps = 20
	lessons, costs := study.Lessons(fit), series.PaperCosts()
	if len(lessons) < minSteps {
		return fmt.Errorf("the history has %d steps from one episode to another; it needs %d", len(lessons), minSteps)
	}
	console.Notef("training on %d steps", len(lessons))
	costs.Lambda1 = c.Lambda1
	learner := series.Train(costs, lessons, c.Seed)
	text, err := json.Marshal(learner)
	if err == nil {
		err = atomicfile.Write(c.Out, append(text, '\n'))
	}
	if err != nil {
		return err
	}
	console.Notef("comparing")
	outcomes := study.Compare(learner, heldOut, c.History+c.Data == "")
	console.Printf("Viewings kept back: %d (%s).\n%-24s %9s %9s %13s %14s\n",
		len(heldOut), source, "", "precision", "hit ratio", "cost per slot", "learner ÷ this")
	for _, o := range outcomes {
		console.Printf("%-24s %8.1f%% %8.1f%% %13.4f %14.2f\n",
			o.Name, 100*o.Precision(), 100*o.HitRatio(), o.CostPerSlot(), outcomes[0].CostPerSlot()/o.CostPerSlot())
	}
	console.Notef("drawing the trade-off")
	picture, err := study.TradeOff(lessons, heldOut, c.Seed, "λ₁ from 0 to 6 ("+source+")")
	if err != nil {
		return err
	}
	return atomicfile.Write(cmp.Or(c.TradeOff, strings.TrimSuffix(c.Out, filepath.Ext(c.Out))+".trade-off.svg"),
		picture)
}

func (c *seriesCommand) read() (viewings []study.Viewing, source string, err error) {
	switch {
	case c.History != "":
		viewings, err = study.ReadHistory(c.History, c.Seed)
		return viewings, "your viewers, generated load", err
	case c.Data == "":
		return study.Generate(c.Seed, c.Viewers), "generated viewers and load", nil
	}
	db, err := boltfile.Open(filepath.Join(c.Data, "index.db"), true, func(db *bolt.DB) error {
		visits, err := series.ReadVisits(db)
		viewings = study.Group(visits)
		return err
	})
	if err != nil {
		return nil, "", fmt.Errorf("%w; give the --data of an edge that has been stopped", err)
	}
	return viewings, "the edge's viewers and load", db.Close()
}
