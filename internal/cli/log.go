package cli

import (
	"errors"

	"github.com/nearhit/nearhit/internal/admin"
	"github.com/nearhit/nearhit/internal/decisions"
)

// LogFlags say where a decision log is.
type LogFlags struct {
	Admin      string `help:"Admin address of a running edge." placeholder:"ADDR"`
	Data       string `help:"Data directory of an edge, running or stopped." placeholder:"DIR"`
	AdminToken string `help:"The edge's admin token, if it has one." placeholder:"SECRET"`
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
