package pipeline

import (
	"net/http"

	"github.com/nearhit/nearhit/internal/serve/library"
)

// admit is the one check on viewers' tokens. Bytes that the origin has not just sent for this very request go out only
// if it accepts the request. Otherwise the request is passed on, and the viewer gets the origin's own answer.
func (p *Pipeline) admit(t *target, r reply) reply {
	e := r.entry
	if e == nil || r.form == passed || (!t.want.Guarded && !e.Response.Guarded) || e.Response.Status >= http.StatusMultipleChoices {
		return r
	}
	a := library.Applicant{Credentials: p.credentials(t), Address: t.want.Address, URL: t.want.URL, From: t.device.Address.String()}
	if t.listed {
		a.Match = &t.match
	}
	stored := e
	if r.standsIn() {
		stored = nil
	} else if e.OriginStatus != 0 && !e.Collapsed && !e.FromNeighbour && e.Detail == "" {
		p.Inquiries.NoteAccepted(&a, t.ArrivedAt)
		return r
	}
	if (e.Response.Preloaded && p.Cache.Origins.Down(t.want.Address)) || p.Inquiries.Admits(untilFetched, &a, stored) {
		return r
	}
	return p.pass(t, "request")
}
