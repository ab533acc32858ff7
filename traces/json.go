package traces

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// parseJSON tells the JSON formats apart by the names in them.
func parseJSON(text []byte, opts Options) (contents, error) {
	lower := bytes.ToLower(text)
	mentions := func(name string) bool { return bytes.Contains(lower, []byte(name)) }
	switch {
	case mentions("bandwidth_kbps"):
		samples, err := parseSabre(text)
		return contents{format: "sabre", links: []link{{samples: samples}}}, err
	case mentions(`"intervals"`), mentions(`"interval"`) && mentions(`"bits_per_second"`):
		return parseIperf(text, opts)
	case mentions(`"download"`) && mentions(`"timestamp"`):
		return parseSpeedtest(text, opts)
	}
	return contents{}, fmt.Errorf("%w: a JSON trace is the output of iperf3 --json or of speedtest, "+
		"or an array of duration_ms and bandwidth_kbps", ErrNotATrace)
}

// decodeAll reads an array of objects, or objects that follow each other, as a tool appends them to its log.
func decodeAll[T any](text []byte) ([]T, error) {
	var all []T
	if bytes.HasPrefix(bytes.TrimSpace(text), []byte("[")) {
		err := json.Unmarshal(text, &all)
		return all, err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	for {
		var one T
		err := decoder.Decode(&one)
		if errors.Is(err, io.EOF) {
			return all, nil
		}
		if err != nil {
			return nil, fmt.Errorf("record %d: %w", len(all)+1, err)
		}
		all = append(all, one)
	}
}
