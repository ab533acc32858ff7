package pipeline

import (
	"io"
	"net/http"
	"strings"

	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/decide/choice"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/serve/front"
)

// This file is where requests meet the device test.

func (q *query) testedDevice() devicetest.Device {
	return devicetest.Device{Address: q.device.Address, UserAgent: q.device.UserAgent}
}

// answerDeviceTest serves the script and its card, and takes its reports.
func (p *Pipeline) answerDeviceTest(q *query) reply {
	path := strings.TrimPrefix(q.path(), devicetest.Prefix)
	var report []byte
	if q.Body != nil {
		report, _ = io.ReadAll(io.LimitReader(q.Body, devicetest.MaxReportBytes)) // part of a report is no report
	}
	file, event, ok := devicetest.Card{}.Answer(path, q.device.UserAgent, report)
	if !ok {
		return refusal(http.StatusNotFound,
			"the device test has no such file; its script is "+devicetest.Prefix+"try.js")
	}
	kind := p.Viewers.Client(q.device).Standing(&q.settings.Viewers).Device
	if kind == "tv" { // many have one decoder, which the test would take from the page's own player
		file.Body = nil
	} else {
		p.DeviceTests.Note(q.testedDevice(), kind, event, q.ArrivedAt)
	}
	header := httpcache.Header{
		{Name: "Content-Type", Value: file.ContentType},
		{Name: "Cache-Control", Value: "no-store"},
		{Name: "Cross-Origin-Resource-Policy", Value: "cross-origin"},
	}
	if len(q.settings.CORSOrigins) == 0 {
		header.Add("Access-Control-Allow-Origin", "*")
	}
	return reply{own: front.Head{Status: http.StatusOK, Header: header}, text: file.Body}
}

// classAfter returns a player's class in the light of its device's test. A pass counts only for titles like the card.
func classAfter(verdict devicetest.Verdict, class choice.Class, mayProveItself bool) choice.Class {
	switch {
	case verdict == devicetest.Failed && class == choice.Tried:
		return choice.Untried
	case verdict == devicetest.Passed && mayProveItself:
		return choice.Tried
	}
	return class
}
