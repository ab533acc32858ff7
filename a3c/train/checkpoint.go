package train

import (
	"bytes"
	"encoding/gob"
	"errors"
	"fmt"
)

// MarshalBinary returns the weights, the optimiser's state and the step count.
func (t *Trainer) MarshalBinary() ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var b bytes.Buffer
	err := gob.NewEncoder(&b).Encode(t.state)
	return b.Bytes(), err
}

// UnmarshalBinary takes up the run that MarshalBinary saved. The settings stay as they are.
func (t *Trainer) UnmarshalBinary(data []byte) error {
	var s state
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(&s); err != nil {
		return fmt.Errorf("decode the trainer: %w", err)
	}
	if s.Model == nil || !s.Actor.fits(s.Model.Actor.Weights) || !s.Critic.fits(s.Model.Critic.Weights) {
		return errors.New("the optimiser does not fit the model")
	}
	if err := s.Model.Validate(); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.state = s
	return nil
}

func (a *adam) fits(weights []float32) bool {
	return len(a.Mean) == len(weights) && len(a.Variance) == len(weights)
}
