package edge

import (
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/decide/series"
	"github.com/nearhit/nearhit/internal/serve/ahead"
)

// SeriesConfig turns on the prefetching of episodes, if Episodes is set.
type SeriesConfig struct {
	Episodes     string        `name:"series" placeholder:"PATTERN|FILE" help:"Prefetch episodes: a manifest path with {episode} and perhaps {series}, or a catalogue file."`
	BackhaulMbps float64       `name:"backhaul-mbps" group:"Most sites need only these" help:"What the backhaul can carry, so that the plan need not learn it first. It holds unless the link proves to be full below it, and caps nothing. --series needs it."`
	Opening      time.Duration `name:"series-opening" default:"5m" help:"How much of an episode to fetch; 0 for all of it."`
	Lifetime     time.Duration `name:"series-lifetime" default:"168h" help:"The longest that a prefetched episode is kept unwatched."`
	CacheShare   float64       `name:"series-share" default:"0.3" help:"The share of the cache for prefetched episodes, up to 0.5."`
	ModelPath    string        `name:"series-model" placeholder:"FILE" help:"The model to start learning from, in place of the built-in one."`
}

// seriesFiles are what a SeriesConfig names.
type seriesFiles struct {
	episodes series.Catalogue // nil if it is off
	learner  *series.Learner
}

func (c *SeriesConfig) load() (f seriesFiles, err error) {
	switch {
	case c.Episodes == "":
		return f, nil
	case !(c.BackhaulMbps > 0):
		return f, errors.New("series prefetch must know when the backhaul is full; give --backhaul-mbps")
	case !(c.CacheShare > 0 && c.CacheShare <= 0.5) || c.Opening < 0 || c.Lifetime <= 0:
		return f, errors.New("--series-share must be above 0 and at most 0.5, --series-lifetime above 0, " +
			"and --series-opening not below")
	}
	f.episodes, err = series.OpenCatalogue(c.Episodes)
	if err == nil {
		f.learner, err = models.Series(c.ModelPath)
	}
	return f, err
}

func (s *Server) openSeries(f seriesFiles) error {
	if f.episodes == nil {
		return nil
	}
	c := s.config.Series
	var tracker *series.Tracker
	load := func(db *bolt.DB) (err error) {
		tracker, err = series.Load(db, f.episodes, c.BackhaulMbps, f.learner)
		return err
	}
	err := s.index.Use(load)
	if atomicfile.IsDiskFull(err) { // there is no index yet
		err = load(nil)
	}
	if err != nil {
		return fmt.Errorf("cannot read the series history: %w", err)
	}
	s.parts.Series = ahead.NewSeries(ahead.SeriesConfig{
		Tracker:   tracker,
		Log:       s.parts.Decisions,
		Opening:   c.Opening,
		Lifetime:  c.Lifetime,
		RoomBytes: int64(c.CacheShare * float64(s.config.CacheBytes)),
	}, s.parts.Prefetcher)
	return nil
}
