package edge_test

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/devicetest"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

var phone = []string{
	"User-Agent",
	"Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 Mobile Safari/537.36",
}

// openPage loads the device test's script, and returns a way to report as that page.
func openPage(t *testing.T, r *rig, fields ...string) (report func(verdict string)) {
	t.Helper()
	page := regexp.MustCompile(`"page":"(\w+)"`).FindSubmatch(r.Get("/.nearhit/try.js", fields...).Body)[1]
	return func(verdict string) {
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost,
			r.URL+"/.nearhit/"+string(page)+"/report", strings.NewReader(verdict))
		request.Header.Set(fields[0], fields[1])
		response, err := r.Client.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		response.Body.Close()
		equal(t, "the status of a report", response.StatusCode, http.StatusOK)
	}
}

// bestCached serves the highest cached rung that the bounds allow, however slow the viewer's link has seemed.
type bestCached struct{}

func (bestCached) Name() string     { return "best-cached" }
func (bestCached) ChoosesAll() bool { return true }

func (bestCached) Choose(obs *agent.Observation) (best int) {
	for i, option := range obs.Options {
		if !option.Fetch && (obs.Options[best].Fetch || option.Kbps > obs.Options[best].Kbps) {
			best = i
		}
	}
	obs.Options[best].Probability = 1
	return best
}

// risesToTheTop has a viewer ask for the top rung once. Its function reports whether the next segment is raised to
// that.
func risesToTheTop(t *testing.T, fields []string, adjust ...func(*config)) (*rig, func() bool) {
	t.Helper()
	r := startTitles(t, append(adjust, func(c *config) { c.OwnPolicy = bestCached{} })...)
	for number := range 12 {
		r.Warm(segment(number, 3))
	}
	r.Get(segment(0, 3), fields...)
	number := 0
	return r, func() bool {
		number++
		label, _ := synth.ReadLabel(r.Get(segment(number, 1), fields...).Body)
		return label.Rung == 3
	}
}

func TestPhoneGetsVirtualHitsOnlyWhileAllThatLookLikeItHavePassed(t *testing.T) {
	t.Parallel()
	r, isRaised := risesToTheTop(t, phone)
	equal(t, "without the script", isRaised(), false)
	own := openPage(t, r, phone...)
	equal(t, "while it is trying", isRaised(), false)
	own("passed with MediaSource")
	equal(t, "once it has passed", isRaised(), true)
	other := openPage(t, r, phone...)
	equal(t, "while another is trying", isRaised(), false)
	other("passed")
	equal(t, "once both have passed", isRaised(), true)
	equal(t, "phones", r.Status().DeviceTest.Kinds["phone"], devicetest.Count{Passed: 1})
	openPage(t, r, phone...)("failed with MediaSource, the picture was damaged")
	equal(t, "once a third has failed", isRaised(), false)
	equal(t, "requests at the origin", len(r.Origin.Requests(".nearhit")), 0)
}

func TestFailureOverrulesTheBuiltInListAndTheOperatorOverrulesAPass(t *testing.T) {
	t.Parallel()
	r, isRaised := risesToTheTop(t, browser)
	report := openPage(t, r, browser...)
	equal(t, "a computer that is trying", isRaised(), true)
	report("failed")
	equal(t, "one that has failed", isRaised(), false)

	r, isRaised = risesToTheTop(t, phone, func(c *config) { c.UntriedAgents = regexp.MustCompile("Android") })
	openPage(t, r, phone...)("passed")
	equal(t, "a phone that the operator distrusts", isRaised(), false)
	equal(t, "the script for a TV", len(r.Get("/.nearhit/try.js", tv...).Body), 0)
}

func TestAppKeepsTheListThatItWasFirstSent(t *testing.T) {
	t.Parallel()
	early, late := []string{"User-Agent", "Dalvik/2.1.0 (one)"}, []string{"User-Agent", "Dalvik/2.1.0 (two)"}
	r := startTitles(t, thinBackhaul)
	equal(t, "rungs while there is room", listedTo(r, early...), 4)
	awaitPlan(t, r)
	equal(t, "rungs when it loads the list again", listedTo(r, early...), 4)
	thinned := listedTo(r, late...)
	reconfigure(t, r, func(c *config) { c.Series.BackhaulMbps = 1000 })
	edgetest.Eventually(t, "room", func() bool { return planOf(r).PricePerMbps == 0 })
	if again := listedTo(r, late...); thinned == 4 || again != thinned {
		t.Errorf("another app was sent %d rungs, and then %d", thinned, again)
	}
}
