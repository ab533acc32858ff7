package training

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
	"os"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
)

const checkpointVersion = 2

type checkpoint struct {
	FormatVersion int
	Settings      PolicySettings
	Progress      Progress
	Trainer       []byte
}

// SaveCheckpoint writes all that [PolicyRun.Resume] needs.
func (r *PolicyRun) SaveCheckpoint(path string) error {
	trainer, err := r.trainer.MarshalBinary()
	if err != nil {
		return fmt.Errorf("encode the checkpoint: %w", err)
	}
	var b bytes.Buffer
	if err := gob.NewEncoder(&b).Encode(checkpoint{checkpointVersion, r.settings, r.Progress, trainer}); err != nil {
		return fmt.Errorf("encode the checkpoint: %w", err)
	}
	return atomicfile.Write(path, b.Bytes())
}

// Resume takes up the run saved at path, and reports whether there was one.
func (r *PolicyRun) Resume(path string) (bool, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	var c checkpoint
	if err == nil {
		err = gob.NewDecoder(bytes.NewReader(data)).Decode(&c)
	}
	switch {
	case err != nil:
	case c.FormatVersion != checkpointVersion:
		err = fmt.Errorf("it has format version %d, not %d", c.FormatVersion, checkpointVersion)
	case c.Settings != r.settings:
		err = fmt.Errorf("it was made with other settings (%+v)", c.Settings)
	default:
		err = r.trainer.UnmarshalBinary(c.Trainer)
	}
	if err != nil {
		return false, fmt.Errorf("cannot resume from %s: %w; pass --restart to begin anew", path, err)
	}
	r.Progress = c.Progress
	return true, nil
}
