package scenario

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/traces"
)

const (
	formatVersion = 1
	maxFileBytes  = 1 << 20
)

// Load returns the reference scenario of that name, or else reads a scenario file.
func Load(nameOrPath string) (Scenario, error) {
	if s, ok := Reference(strings.ToLower(nameOrPath)); ok {
		return s, nil
	}
	text, err := textfile.ReadFile(nameOrPath, maxFileBytes)
	if errors.Is(err, os.ErrNotExist) {
		return Scenario{}, fmt.Errorf("no scenario %q; use %s, or the path of a scenario file", nameOrPath, strings.Join(ReferenceNames(), ", "))
	}
	if err != nil {
		return Scenario{}, err
	}
	s, err := parse(text, nameOrPath)
	if err != nil {
		return Scenario{}, fmt.Errorf("scenario %s: %w", nameOrPath, err)
	}
	return s, nil
}

// parse reads JSON. What it leaves out comes from its base scenario.
func parse(text []byte, path string) (Scenario, error) {
	head := struct {
		Base          string `json:"base"`
		FormatVersion int    `json:"format_version"`
	}{Base: "paper"}
	if err := json.Unmarshal(text, &head); err != nil {
		return Scenario{}, fmt.Errorf("not a JSON object of settings: %w", err)
	}
	if head.FormatVersion > formatVersion {
		return Scenario{}, fmt.Errorf("it has format version %d and this nearhit reads up to %d; upgrade nearhit", head.FormatVersion, formatVersion)
	}
	base, ok := Reference(strings.ToLower(head.Base))
	if !ok {
		return Scenario{}, fmt.Errorf("base is %q; use one of %s", head.Base, strings.Join(ReferenceNames(), ", "))
	}
	base.Name = strings.TrimSuffix(filepath.Base(path), filepath.Ext(path))
	file := struct {
		Scenario
		Base string `json:"base"`
	}{Scenario: base}
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&file); err != nil {
		return Scenario{}, fmt.Errorf("%w; docs/formats.md lists the settings", err)
	}
	s := file.Scenario
	for i, name := range s.Players {
		s.Players[i] = strings.ToLower(name)
	}
	if table := s.SizeTable; table != "" {
		if !filepath.IsAbs(table) {
			table = filepath.Join(filepath.Dir(path), table)
		}
		var err error
		if s.sizes, err = traces.LoadSizes(table); err != nil {
			return Scenario{}, err
		}
		s.LadderKbps, s.SegmentSec = s.sizes.BitratesKbps, s.sizes.SegmentSec
	}
	return s, s.Validate()
}
