package cli

import (
	"context"
	"fmt"
	"os"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/lab/logged"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/fleet"
)

// LogFlags say where a decision log is.
type LogFlags struct {
	Admin string `help:"Admin address of a running edge." placeholder:"ADDR"`
	Data  string `help:"Data directory of an edge, running or stopped." placeholder:"DIR"`
	FleetFlags
	AdminToken string `help:"The edge's admin token, if it has one." placeholder:"SECRET"`
}

// FleetFlags say where a fleet's NATS is.
type FleetFlags struct {
	Fleet       string `help:"URL of a fleet's NATS." placeholder:"URL"`
	FleetSecret string `help:"The fleet's secret." placeholder:"SECRET"`
}

// Playbacks reads the log by viewer.
func (f LogFlags) Playbacks(ctx context.Context, console Console) ([]logged.Playback, error) {
	source, closeLog, err := f.OpenLog(ctx)
	if err != nil {
		return nil, err
	}
	defer closeLog()
	const noteEvery = 100_000
	read := 0
	return logged.Read(ctx, source, func() {
		read++
		if read%noteEvery == 0 {
			console.Notef("read %d decisions", read)
		}
	})
}

// OpenLog opens the log. If several flags are set, as by the edge's own config file, it tries the directory, the admin
// address and the fleet, in that order. If none is set, it reads the directory that an edge started here would use.
func (f LogFlags) OpenLog(ctx context.Context) (source decisions.Source, closeLog func(), err error) {
	if f.Data == "" && f.Admin == "" && f.Fleet == "" {
		f.Data = defaultDataDir()
		if _, err := os.Stat(f.Data); err != nil {
			return nil, nil, fmt.Errorf(
				"there is no %s here; say where the decision log is, with --admin ADDR, --data DIR or --fleet URL",
				f.Data)
		}
	}
	if f.Data == "" && f.Admin == "" {
		log, err := fleet.OpenLog(ctx, f.Fleet, f.FleetSecret)
		if err != nil {
			return nil, nil, err
		}
		return log, log.Close, nil
	}
	if f.Data != "" {
		source, closeLog, err = admin.OpenLog(f.Data, f.AdminToken)
		if err == nil || f.Admin == "" {
			return source, closeLog, err
		}
	}
	return admin.Client{Address: f.Admin, Token: f.AdminToken}, func() {}, nil
}
