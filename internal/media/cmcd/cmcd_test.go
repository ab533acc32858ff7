package cmcd

import (
	"net/url"
	"strings"
	"testing"
)

var cases = map[string]Data{
	`bl=2100,mtp=900,sid="a,\"b",tb=3000,su`: {
		SessionID:      `a,"b`,
		HasBuffer:      true,
		BufferMS:       2100,
		ThroughputKbps: 900,
		TopKbps:        3000,
		Urgent:         true,
	},
	`v=2,bl=(7500;a 8000;v),tb=(6000),tpb=(2000),mtp=(10)`: {
		HasBuffer:      true,
		BufferMS:       8000,
		ThroughputKbps: 10,
		TopKbps:        2000,
	},
	`v=2,nor=("s%205.m4s" "s6.m4s";r="0-9")`: {NextObject: "s%205.m4s"},
	`nor="..%252Fs2.m4s"`:                    {NextObject: "../s2.m4s"},
	`pr=1.5`:                                 {Urgent: true},
	`bl=0`:                                   {HasBuffer: true},
	`bl=-1,mtp=NaN,tb=1e99,sid=bare`:         {},
	`bl=100,v=3`:                             {},
	`bl=100,x-pad="` + strings.Repeat("x", MaxBytes) + `"`: {},
}

func TestHeadersAndQueryReadAlike(t *testing.T) {
	for payload, want := range cases {
		got, inQuery := Parse(payload), FromQuery("a=1&CMCD="+url.QueryEscape(payload))
		if got != want || inQuery != want {
			t.Errorf("%.60s: got %+v and %+v, want %+v", payload, got, inQuery, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for payload := range cases {
		f.Add(payload)
	}
	f.Fuzz(func(t *testing.T, payload string) {
		for _, d := range []Data{Parse(payload), FromQuery(payload)} {
			if !(d.BufferMS >= 0 && d.BufferMS <= maxBufferMS && min(d.TopKbps, d.ThroughputKbps) >= 0) ||
				len(d.SessionID) > maxStringBytes || strings.ContainsAny(d.SessionID, "\r\n") {
				t.Errorf("%+v", d)
			}
		}
	})
}
