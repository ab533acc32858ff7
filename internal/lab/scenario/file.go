package scenario

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/base/textfile"
	"github.com/nearhit/nearhit/traces"
)

const (
	formatVersion = 1
	maxFileBytes  = 1 << 20
)

// Load returns the reference scenario of that name, or else reads a scenario file. Either may be followed by an
// audience, as in campus:mixed.
func Load(nameOrPath string) (Scenario, error) {
	colon := strings.LastIndexByte(nameOrPath, ':')
	if colon > 0 && new(Scenario).setAudience(strings.ToLower(nameOrPath[colon+1:])) {
		s, err := Load(nameOrPath[:colon])
		s.setAudience(strings.ToLower(nameOrPath[colon+1:]))
		return s, err
	}
	if s, ok := Reference(strings.ToLower(nameOrPath)); ok {
		return s, nil
	}
	text, err := textfile.ReadFile(nameOrPath, maxFileBytes)
	if errors.Is(err, os.ErrNotExist) {
		return Scenario{}, fmt.Errorf("no scenario %q; use %s, or the path of a scenario file, "+
			"and after that perhaps :substituted, :mixed, :steered or :real", nameOrPath,
			strings.Join(ReferenceNames(), ", "))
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
	text, err := tidy(text)
	if err != nil {
		return Scenario{}, err
	}
	head := struct {
		Base          string `json:"base"`
		FormatVersion int    `json:"format_version"`
	}{Base: "paper"}
	if err := json.Unmarshal(text, &head); err != nil {
		return Scenario{}, explain(err)
	}
	if head.FormatVersion > formatVersion {
		return Scenario{}, fmt.Errorf("it has format version %d and this nearhit reads up to %d; upgrade nearhit",
			head.FormatVersion, formatVersion)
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
		return Scenario{}, explain(err)
	}
	s := file.Scenario
	for i, name := range s.Players {
		s.Players[i] = strings.ToLower(name)
	}
	beside := func(table string) string {
		if filepath.IsAbs(table) {
			return table
		}
		return filepath.Join(filepath.Dir(path), table)
	}
	if s.SizeTable != "" {
		if s.sizes, err = traces.LoadSizes(beside(s.SizeTable)); err != nil {
			return Scenario{}, err
		}
		s.LadderKbps, s.SegmentSec = s.sizes.BitratesKbps, s.sizes.SegmentSec
	}
	err = s.Validate()
	if err == nil {
		err = s.loadScore(beside)
	}
	return s, err
}

// tidy writes 3.0 as 3. It refuses what encoding/json would pass over: a null, and a setting that is given twice.
func tidy(text []byte) ([]byte, error) {
	var settings map[string]any
	if err := json.Unmarshal(text, &settings); err != nil || settings == nil {
		return nil, notAnObject(text, err)
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	_, _ = decoder.Token() // the text is valid, so decoding it again cannot fail
	tidied := map[string]json.RawMessage{}
	for decoder.More() {
		token, _ := decoder.Token()
		var value json.RawMessage
		_ = decoder.Decode(&value)
		written := fmt.Sprint(token)
		name := strings.ToLower(written)
		list, _ := settings[written].([]any)
		if tidied[name] != nil {
			return nil, fmt.Errorf("%q is set twice; remove one", name)
		}
		if settings[written] == nil || slices.Contains(list, nil) {
			return nil, fmt.Errorf("%q has a null; give it a value or leave it out", name)
		}
		if number, ok := settings[written].(float64); ok && number == math.Trunc(number) {
			value = strconv.AppendFloat(nil, number, 'f', 0, 64)
		}
		tidied[name] = value
	}
	return json.Marshal(tidied)
}

func notAnObject(text []byte, err error) error {
	const want = `write a JSON object of settings, such as {"videos": 3}`
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line := 1 + bytes.Count(text[:syntax.Offset], []byte("\n"))
		return fmt.Errorf("line %d: %w; %s", line, err, want)
	}
	return errors.New(want)
}

// explain words a decoding error without Go's names.
func explain(err error) error {
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	if !ok {
		return fmt.Errorf("%s; docs/formats.md lists the settings",
			strings.Replace(err.Error(), "json: unknown field", "there is no setting", 1))
	}
	want := map[reflect.Kind]string{
		reflect.Int:     "a whole number",
		reflect.Float64: "a number",
		reflect.Bool:    "true or false",
		reflect.Slice:   "a list in [brackets]",
	}[mismatch.Type.Kind()]
	return fmt.Errorf("%s has a value of the wrong kind (%s); write %s",
		mismatch.Field[strings.LastIndexByte(mismatch.Field, '.')+1:], mismatch.Value, cmp.Or(want, "text in quotes"))
}
