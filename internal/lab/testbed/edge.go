package testbed

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/internal/lab/scenario"
)

// A Rig is a bed with a real edge in front of it, which keeps its data in a temporary folder.
type Rig struct {
	*Bed
	Edge *edge.Server
	URL  string
	Dir  string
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
	config.Origins, config.DataDir, config.CacheBytes = []string{r.OriginURL}, r.Dir, int64(world.CacheBytes)
	config.MemoryBytes, config.OriginTimeout, config.ViewerTimeout = 32e6, 10*time.Minute, 10*time.Minute // traces have outages
	config.Logger = slog.New(slog.DiscardHandler)
	adjust(&config)
	if r.Edge, err = edge.New(config); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	r.URL = "http://" + listener.Addr().String()
	go func() { _ = r.Edge.Serve(listener) }() // if it fails, so do the viewers
	return r, nil
}

// Close stops everything and deletes the folder.
func (r *Rig) Close() (err error) {
	r.Bed.Close()
	if r.Edge != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		err = r.Edge.Shutdown(ctx)
	}
	return errors.Join(err, os.RemoveAll(r.Dir))
}
