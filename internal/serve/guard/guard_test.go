package guard

import (
	"io"
	"log/slog"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/task"
	"github.com/nearhit/nearhit/internal/cache"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
	"github.com/nearhit/nearhit/internal/test/memnet"
)

const segmentURL = "http://origin/film/1.m4s"

// A club is an origin that serves its members, and gives a guest another file.
type club struct {
	isRevoked, isSilent atomic.Bool
	requests            atomic.Int64
}

func (c *club) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.requests.Add(1)
	w.Header().Set("Content-Type", "video/mp4")
	w.Header().Set("Cache-Control", "max-age=86400")
	switch cookie := r.Header.Get("Cookie"); {
	case c.isSilent.Load():
		<-r.Context().Done()
	case cookie == "id=guest":
		_, _ = io.WriteString(w, "a preview")
	case c.isRevoked.Load() || (cookie != "id=ann" && cookie != "id=bob"):
		w.WriteHeader(http.StatusForbidden)
	default:
		_, _ = io.WriteString(w, "the whole of the film")
	}
}

func requestBy(id string) *cache.Request {
	header := func() httpcache.Header { return httpcache.Header{{Name: "Cookie", Value: "id=" + id}} }
	return &cache.Request{
		Address:    segmentURL,
		URL:        segmentURL,
		Header:     header,
		Directives: httpcache.ParseDirectives(""),
	}
}

// withFilm runs a test in simulated time, on a cache that holds what ann has fetched.
func withFilm(t *testing.T, test func(*testing.T, *Guard, *club, *cache.Entry)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		logger, origin := slog.New(slog.DiscardHandler), &club{}
		ledger := cachepolicy.New(cachepolicy.Config{CapacityBytes: 1e6})
		objects, err := store.Open(store.Config{Dir: t.TempDir(), CapacityBytes: 1e6, Ledger: ledger, Logger: logger})
		if err != nil {
			t.Fatal(err)
		}
		tasks := task.NewGroup(logger)
		c := cache.New(cache.Config{
			Store:          objects,
			Origins:        memnet.Origin(t, origin),
			MaxObjectBytes: 1e5,
			Logger:         logger,
		})
		defer c.Close()
		defer tasks.Close()
		g := New(c, tasks)
		if _, err := c.Fill(t.Context(), requestBy("ann")); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		stored := c.Peek(requestBy("ann"))
		defer stored.Close()
		test(t, g, origin, stored)
	})
}

func TestEachViewerGetsTheOriginsOwnVerdict(t *testing.T) {
	withFilm(t, func(t *testing.T, g *Guard, _ *club, stored *cache.Entry) {
		t.Helper()
		for id, want := range map[string]Verdict{"ann": Admitted, "bob": Admitted, "eve": Refused, "guest": Differs} {
			if got := g.Judge(requestBy(id), stored); got != want || !IsNeeded(requestBy(id), stored.Response) {
				t.Errorf("%s has verdict %d, and not %d", id, got, want)
			}
		}
	})
}

func TestAYesIsReusedUntilItLapses(t *testing.T) {
	withFilm(t, func(t *testing.T, g *Guard, origin *club, stored *cache.Entry) {
		t.Helper()
		g.AskAhead(requestBy("bob"), time.Second)
		synctest.Wait()
		origin.isRevoked.Store(true)
		asked := origin.requests.Load()
		if got := g.Judge(requestBy("bob"), stored); got != Admitted || origin.requests.Load() != asked {
			t.Errorf("a fresh yes gives verdict %d, after %d more requests", got, origin.requests.Load()-asked)
		}
		time.Sleep(YesHolds)
		if got := g.Judge(requestBy("bob"), stored); got != Refused {
			t.Errorf("a revoked viewer has verdict %d", got)
		}
	})
}

func TestASilentOriginAdmitsOnlyThoseWhomItKnew(t *testing.T) {
	withFilm(t, func(t *testing.T, g *Guard, origin *club, stored *cache.Entry) {
		t.Helper()
		time.Sleep(YesHolds)
		origin.isSilent.Store(true)
		known, stranger := g.Judge(requestBy("ann"), stored), g.Judge(requestBy("eve"), stored)
		if known != Admitted ||
			stranger != Unanswered {
			t.Errorf("a known viewer has verdict %d, and a stranger %d", known, stranger)
		}
	})
}
