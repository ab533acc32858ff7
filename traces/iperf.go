package traces

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
)

// An iperfRecord is a whole test as --json writes it, or one event of --json-stream.
type iperfRecord struct {
	Start     iperfStart
	Intervals []iperfInterval
	Error     string

	Event string
	Data  json.RawMessage
}

type iperfStart struct {
	TestStart struct{ Protocol string } `json:"test_start"`
}

type iperfInterval struct {
	Sum     *iperfSum // over parallel streams
	Reverse *iperfSum `json:"sum_bidir_reverse"`
}

type iperfSum struct {
	Seconds         json.Number
	BitsPerSecond   json.Number `json:"bits_per_second"`
	Omitted, Sender bool
}

// parseIperf makes a trace of each test, and of each direction of a --bidir test.
func parseIperf(text []byte, opts Options) (contents, error) {
	tests, err := iperfTests(text)
	if err != nil {
		return contents{}, fmt.Errorf("want the whole output of iperf3 --json: %w", err)
	}
	c := contents{format: "iperf3"}
	for i, test := range tests {
		if test.Error != "" && len(tests) == 1 && len(test.Intervals) == 0 {
			return contents{}, fmt.Errorf("iperf3 failed with %.200q; run the test again", test.Error)
		}
		if test.Error != "" {
			opts.notef("test %d ended with %.200q", i+1, test.Error)
		}
		links, err := test.links(fmt.Sprintf("test=%d", i+1), opts)
		if err != nil {
			return contents{}, err
		}
		c.links = append(c.links, links...)
	}
	if len(c.links) == 1 {
		c.links[0].name = ""
	}
	return c, nil
}

// iperfTests gathers a stream's events into whole tests.
func iperfTests(text []byte) ([]iperfRecord, error) {
	records, err := decodeAll[iperfRecord](text)
	if err != nil {
		return nil, err
	}
	var tests []iperfRecord
	for _, r := range records {
		if r.Event == "" || r.Event == "start" || len(tests) == 0 {
			tests = append(tests, r)
		}
		test := &tests[len(tests)-1]
		switch r.Event {
		case "start":
			err = json.Unmarshal(r.Data, &test.Start)
		case "error":
			err = json.Unmarshal(r.Data, &test.Error)
		case "interval":
			test.Intervals = append(test.Intervals, iperfInterval{})
			err = json.Unmarshal(r.Data, &test.Intervals[len(test.Intervals)-1])
		}
		if err != nil {
			return nil, err
		}
	}
	return tests, nil
}

func (r iperfRecord) links(name string, opts Options) ([]link, error) {
	links := []link{{name: name}, {name: name + ",reverse"}}
	isOffered := false
	for i, interval := range r.Intervals {
		for direction, sum := range []*iperfSum{interval.Sum, interval.Reverse} {
			if sum == nil && direction > 0 {
				continue
			}
			sum = cmp.Or(sum, &iperfSum{})
			sec, errSec := sum.Seconds.Float64()
			bps, errRate := sum.BitsPerSecond.Float64()
			if errSec != nil || errRate != nil {
				return nil, fmt.Errorf("interval %d has no sum with seconds and bits_per_second; "+
					"save the output of iperf3 --json unchanged", i+1)
			}
			if !sum.Omitted {
				links[direction].samples = append(links[direction].samples, Sample{Seconds: sec, Mbps: bps / 1e6})
				isOffered = isOffered || sum.Sender && strings.EqualFold(r.Start.TestStart.Protocol, "UDP")
			}
		}
	}
	if isOffered {
		opts.notef("a UDP sender reports what it sent, not what arrived; measure with iperf3 --reverse")
	}
	if len(links[1].samples) == 0 {
		return links[:1], nil
	}
	return links, nil
}
