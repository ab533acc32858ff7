package admin

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/predict"
	"github.com/nearhit/nearhit/internal/media/catalog"
)

const maxPageRecords = 10_000

// limit reads the parameter of that name. If it is bad, the error has been sent.
func limit(w http.ResponseWriter, r *http.Request, usual, most int) (int, bool) {
	n, err := strconv.Atoi(cmp.Or(r.FormValue("limit"), strconv.Itoa(usual)))
	if err != nil || n < 1 || n > most {
		writeError(w, http.StatusBadRequest, fmt.Sprintf("limit must be a number from 1 to %d", most))
		return 0, false
	}
	return n, true
}

func filter(w http.ResponseWriter, r *http.Request) (decisions.Filter, bool) {
	f, err := decisions.ParseFilter(r.URL.Query(), time.Now())
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
	}
	return f, err == nil
}

type listedDecision struct {
	*decisions.Record
	Note string `json:"note,omitempty"`
}

type page struct {
	Decisions []listedDecision `json:"decisions"`
	// Next is the query of the next page. It is empty on the last.
	Next string `json:"next,omitempty"`
}

func (b *Backend) decisions(w http.ResponseWriter, r *http.Request) {
	f, ok := filter(w, r)
	if !ok {
		return
	}
	most, ok := limit(w, r, 100, maxPageRecords)
	if !ok {
		return
	}
	records, err := decisions.Page(r.Context(), b.Log, f, most)
	if err != nil {
		writeError(w, http.StatusInternalServerError, err.Error())
		return
	}
	p := page{Decisions: make([]listedDecision, len(records))}
	for i := range records {
		p.Decisions[i] = listedDecision{&records[i], records[i].Note()}
	}
	if len(records) == most {
		if f.After > 0 {
			f.After = records[most-1].ID
		} else {
			f.Before = records[most-1].ID
		}
		next := f.Values()
		next.Set("limit", strconv.Itoa(most))
		p.Next = next.Encode()
	}
	writeJSON(w, http.StatusOK, p)
}

func (b *Backend) decision(w http.ResponseWriter, r *http.Request) {
	switch record, err := decisions.Find(r.Context(), b.Log, r.PathValue("id")); {
	case err != nil:
		writeError(w, http.StatusInternalServerError, err.Error())
	case record == nil:
		writeError(w, http.StatusNotFound, "there is no decision with this id; it may have left the log")
	default:
		if minutes, err := strconv.ParseInt(r.FormValue("utc_offset_min"), 10, 12); err == nil {
			record.Time = record.Time.In(time.FixedZone("", int(minutes)*60))
		}
		writeJSON(w, http.StatusOK, struct {
			Decision    *decisions.Record `json:"decision"`
			Explanation []string          `json:"explanation"`
		}{record, decisions.Explain(record)})
	}
}

func (b *Backend) summary(w http.ResponseWriter, r *http.Request) {
	const mostRead = 1 << 30
	f, ok := filter(w, r)
	if !ok {
		return
	}
	most, ok := limit(w, r, mostRead, mostRead)
	if !ok {
		return
	}
	if own, ok := b.Log.(*decisions.Log); ok {
		_ = own.Flush(time.Now()) // so that it agrees with the timeline; a failure is counted as dropped decisions
	}
	groups, err := decisions.Summarise(r.Context(), b.Log, f, cmp.Or(r.FormValue("by"), "all"), most)
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	writeJSON(w, http.StatusOK, struct {
		Groups []*decisions.Summary `json:"groups"`
	}{groups})
}

func (b *Backend) timeline(w http.ResponseWriter, r *http.Request) {
	const maxPoints = 120
	span, err := time.ParseDuration(cmp.Or(r.FormValue("span"), "15m"))
	if err != nil || span <= 0 {
		writeError(w, http.StatusBadRequest, "span must be a duration such as 15m; the last 168h are kept")
		return
	}
	writeJSON(w, http.StatusOK, struct {
		Points []decisions.Point `json:"points"`
	}{b.Board.Timeline(span, maxPoints)})
}

func (b *Backend) titles(w http.ResponseWriter, r *http.Request) {
	if most, ok := limit(w, r, 20, 1000); ok {
		writeJSON(w, http.StatusOK, struct {
			Titles []catalog.TitleReport `json:"titles"`
		}{b.Titles(most)})
	}
}

func (b *Backend) purge(w http.ResponseWriter, r *http.Request) {
	var named []string
	for name := range b.Purges {
		if r.FormValue(name) != "" {
			named = append(named, name)
		}
	}
	if len(named) != 1 {
		writeError(w, http.StatusBadRequest, "give exactly one of url, prefix and title")
		return
	}
	count, err := b.Purges[named[0]](r.FormValue(named[0]))
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	writeJSON(w, http.StatusOK, purged{count})
}

type purged struct {
	Objects int `json:"purged"`
}

func (b *Backend) radio(w http.ResponseWriter, r *http.Request) {
	const maxBytes = 64 << 10
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBytes))
	if err != nil {
		writeError(w, http.StatusRequestEntityTooLarge, "a radio report is one JSON object of at most 64 KiB")
		return
	}
	address, report, err := predict.ParseReport(body)
	if err != nil {
		writeError(w, http.StatusBadRequest, err.Error())
		return
	}
	b.Radio(address, report)
	w.WriteHeader(http.StatusNoContent)
}

// Reloaded is the status after a reload.
type Reloaded struct {
	Status
	// NeedRestart names the settings that have been changed, but keep their old values until a restart.
	NeedRestart []string `json:"need_restart,omitempty"`
}

func (b *Backend) reload(w http.ResponseWriter, _ *http.Request) {
	needRestart, err := b.Reload()
	if err != nil {
		writeError(w, http.StatusUnprocessableEntity, err.Error()+"; the old models go on, and so do the old settings")
		return
	}
	writeJSON(w, http.StatusOK, Reloaded{b.Status(), needRestart})
}
