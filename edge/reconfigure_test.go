package edge_test

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nearhit/nearhit/a3c"
	"github.com/nearhit/nearhit/internal/base/controls"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

func reconfigure(t *testing.T, r *rig, change func(*config)) (needRestart []string) {
	t.Helper()
	change(&r.Config)
	needRestart, err := r.Reconfigure(r.Config)
	if err != nil {
		t.Fatal(err)
	}
	return needRestart
}

func TestReconfigureChangesOriginsUnderAFetchInProgress(t *testing.T) {
	t.Parallel()
	release, other := make(chan struct{}), edgetest.NewOrigin(t, serving([]byte("new")))
	r := start(t, held("/a", release, serving([]byte("old"))))
	whileHeld(t, r, release, func() {
		reconfigure(t, r, func(c *config) {
			c.Origins = []string{other.URL}
			c.OriginHeaders = []string{"X-Key: 1"}
			c.DefaultLifetime = 0
			c.AdminToken = "secret"
		})
	})
	for range 2 {
		wantBody(t, r.Get("/a"), 200, []byte("new"))
	}
	equal(t, "fetches, without a default lifetime", len(other.Requests("/a")), 2)
	equal(t, "the new header", other.Requests("/a")[0].Header.Get("X-Key"), "1")
	equal(t, "without the new token", r.Get(r.AdminURL+"/metrics").Status, http.StatusUnauthorized)
}

func TestReconfigureNamesWhatNeedsARestartAndRefusesWhatIsBad(t *testing.T) {
	t.Parallel()
	r := startTitles(t)
	sizeBytes := r.Config.CacheBytes
	names := reconfigure(t, r, func(c *config) {
		c.Policy = "rule"
		c.CacheBytes = 1e9
		c.IgnoredParameters = []string{"token"}
	})
	if !slices.Equal(names, []string{"cache-size", "ignore-param"}) || r.Status().CapacityBytes != sizeBytes {
		t.Errorf("got %q", names)
	}
	for _, spoil := range []func(*config){
		func(c *config) { c.Origins = []string{"ftp://a"} }, func(c *config) { c.ModelPath = "absent.json" },
		func(c *config) { c.PinShare = 2 }, func(c *config) { c.OriginHTTP2 = "yes" },
	} {
		bad := r.Config
		bad.Policy = "exact"
		spoil(&bad)
		if _, err := r.Reconfigure(bad); err == nil {
			t.Errorf("%+v was taken", bad)
		}
	}
	equal(t, "policy", r.Status().Policy, "rule")
	wantRung(t, r.Get(segment(0, 1)), 1)
}

func TestBackhaulCapHoldsForAllTrafficTogether(t *testing.T) {
	t.Parallel()
	const mbps, viewers, sizeBytes = 8, 4, 250_000
	body := noise(1, sizeBytes)
	r := start(t, serving(body), func(c *config) { c.MaxBackhaulMbps = mbps })
	startedAt := time.Now()
	var all sync.WaitGroup
	for i := range viewers { // cached and passed on
		all.Go(func() { wantBody(t, r.Do([]string{"GET", "POST"}[i%2], fmt.Sprint("/", i)), 200, body) })
	}
	all.Wait()
	if got := viewers * sizeBytes * 8 / 1e6 / time.Since(startedAt).Seconds(); got > 1.1*mbps {
		t.Errorf("the origin was read at %.1f Mbit/s", got)
	}
}

func TestPolicyKnowsOfTheCapBeforeAnyFetchIsSlow(t *testing.T) {
	t.Parallel()
	r := startTitles(t, policy("rule"), allTried)
	r.Warm(segment(0, 1), segment(0, 0), segment(1, 1), segment(2, 2), segment(2, 1))
	for rung := range 4 {
		r.Get(synth.Label{Rung: rung}.InitPath())
	}
	reconfigure(t, r, func(c *config) { c.MaxBackhaulMbps = 0.1 })
	r.Get(segment(0, 0))
	got := r.Get(segment(1, 2))
	equal(t, "Cache-Status", got.CacheStatus(), edgetest.Virtual)
	contains(t, "the rules", fmt.Sprint(r.Decision(got).BoundBy), "rescue")
}

func writeSiteModel(t *testing.T, r *rig, adjust func(*models.Tuning)) *a3c.Model {
	t.Helper()
	network, _ := models.Network(models.Builtin)
	tuning := models.Tuning{Controls: controls.Default()}
	adjust(&tuning)
	model := tuning.On(network)
	if err := model.Save(models.SitePath(r.Config.DataDir)); err != nil {
		t.Fatal(err)
	}
	return model
}

func TestASitesOwnModelIsTakenUpByAReloadUnlessItIsUnusable(t *testing.T) {
	t.Parallel()
	r := startTitles(t, policy("a3c"))
	builtin := r.Status().Model
	writeSiteModel(t, r, func(own *models.Tuning) { own.Controls.Plan.PriorSec = -1 })
	contains(t, "the error", fmt.Sprint(r.Reload()), "nearhit-train site")
	equal(t, "the model after an error", r.Status().Model, builtin)

	model := writeSiteModel(t, r, func(own *models.Tuning) { own.Controls.Plan.TopKbps = 210 })
	equal(t, "the error", r.Reload(), nil)
	equal(t, "the model", r.Status().Model, model.ID())
	equal(t, "rungs for the first viewer", listedTo(r, tv...), 2)

	reconfigure(t, r, func(c *config) { c.ModelPath = models.Builtin })
	equal(t, "the model that is asked for", r.Status().Model, builtin)
	equal(t, "rungs under that", listedTo(r, "User-Agent", "OtherTV/1.0"), 4)
}
