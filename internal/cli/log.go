package cli

import (
	"context"
	"errors"

	"github.com/nearhit/nearhit/internal/admin"
	"github.com/nearhit/nearhit/internal/decisions"
	"github.com/nearhit/nearhit/internal/logged"
)

// LogFlags say where a decision log is.
type LogFlags struct {
	Admin      string `help:"Admin address of a running edge." placeholder:"ADDR"`
	Data       string `help:"Data directory of an edge, running or stopped." placeholder:"DIR"`
	AdminToken string `help:"The edge's admin token, if it has one." placeholder:"SECRET"`
}

// Playbacks reads the log by viewer.
func (f LogFlags) Playbacks(ctx context.Context, console Console) ([]logged.Playback, error) {
	source, closeLog, err := f.OpenLog()
	if err != nil {
		return nil, err
	}
	defer closeLog()
	const noteEvery = 100_000
	read := 0
	return logged.Read(ctx, source, func() {
		if read++; read%noteEvery == 0 {
			console.Notef("read %d decisions", read)
		}
	})
}

// OpenLog opens the log. If both flags are set, as by the edge's own config file, it tries the directory first.
func (f LogFlags) OpenLog() (source decisions.Source, closeLog func(), err error) {
	if f.Data == "" && f.Admin == "" {
		return nil, nil, errors.New("say where the decision log is, with --admin ADDR or --data DIR")
	}
	if f.Data != "" {
		if source, closeLog, err = admin.OpenLog(f.Data, f.AdminToken); err == nil || f.Admin == "" {
			return source, closeLog, err
		}
	}
	return admin.Client{Address: f.Admin, Token: f.AdminToken}, func() {}, nil
}
