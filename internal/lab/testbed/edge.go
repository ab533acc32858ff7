package testbed

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/scenario"
	"github.com/nearhit/nearhit/internal/lab/shaper"
)

// A Rig is a bed with a real edge in front of it, which keeps its data in a temporary folder.
type Rig struct {
	*Bed
	Edge *edge.Server
	URL  string
	Dir  string

	config edge.Config
}

// NewRig starts both on loopback. adjust sets what is under test. The rig must be closed.
func NewRig(ctx context.Context, world *scenario.World, adjust func(*edge.Config)) (rig *Rig, err error) {
	r := &Rig{}
	if r.Bed, err = New(ctx, world, "127.0.0.1:0"); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, r.Close())
		}
	}()
	if r.Dir, err = os.MkdirTemp("", "nearhit-"); err != nil {
		return nil, err
	}
	config := edge.DefaultConfig()
	config.Origins = []string{r.OriginURL}
	config.DataDir = r.Dir
	config.CacheBytes = int64(world.CacheBytes)
	config.MemoryBytes = 32e6
	config.OriginTimeout = 10 * time.Minute
	config.ViewerTimeout = 10 * time.Minute // traces have outages
	config.Logger = slog.New(slog.DiscardHandler)
	adjust(&config)
	r.config = config
	return r, r.startEdge(ctx)
}

func (r *Rig) startEdge(ctx context.Context) (err error) {
	if r.Edge, err = edge.New(r.config); err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	r.URL = "http://" + listener.Addr().String()
	go func(s *edge.Server) { _ = s.Serve(listener) }(r.Edge) // if it fails, so do the viewers
	return nil
}

func (r *Rig) stopEdge() error {
	if r.Edge == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	return r.Edge.Shutdown(ctx)
}

// Warm puts objects into the cache before a run. It starts the edge anew with nothing but their files, so that the
// warming shows in no figure.
func (r *Rig) Warm(ctx context.Context, paths []string) error {
	const atOnce = 64
	r.SetBackhaul(0)
	defer r.SetBackhaul(r.world.BackhaulMbps)
	var fetches errgroup.Group
	fetches.SetLimit(atOnce)
	for _, path := range paths {
		fetches.Go(func() error {
			p := playback{
				Bed:       r.Bed,
				cacheURL:  r.URL,
				transport: &http.Transport{DisableKeepAlives: true},
				link:      shaper.ConstantLink(0),
			}
			_, err := p.get(ctx, path, "", io.Discard)
			return err
		})
	}
	if err := errors.Join(fetches.Wait(), r.stopEdge(), os.Remove(filepath.Join(r.Dir, "index.db"))); err != nil {
		return err
	}
	return r.startEdge(ctx)
}

// Close stops everything and deletes the folder.
func (r *Rig) Close() error {
	r.Bed.Close()
	return errors.Join(r.stopEdge(), os.RemoveAll(r.Dir))
}
