package edge_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/internal/decide/decisions"
	"github.com/nearhit/nearhit/internal/decide/models"
	"github.com/nearhit/nearhit/internal/lab/synth"
	"github.com/nearhit/nearhit/internal/serve/admin"
	"github.com/nearhit/nearhit/internal/serve/preload"
	"github.com/nearhit/nearhit/internal/test/edgetest"
)

// A watcher is one viewer who goes on through a title while the settings change. It has asked for the top rung once.
type watcher struct {
	*rig
	t      *testing.T
	number int
}

// next asks for a rung of the next segment, of which another has been cached.
func (w *watcher) next(cached, asked int) reply {
	w.number++
	w.Warm(segment(w.number, cached))
	return w.Get(segment(w.number, asked), browser...)
}

func (w *watcher) record() decisions.Record { return w.Decision(w.next(3, 1)) }

// offered returns the lowest and the highest rung that the policy could choose from.
func (w *watcher) offered(cached, asked int) (lowest, highest int) {
	lowest, highest = asked, asked
	if o := w.Decision(w.next(cached, asked)).Observation; o != nil {
		for _, option := range o.Options {
			lowest, highest = min(lowest, option.Rung), max(highest, option.Rung)
		}
	}
	return lowest, highest
}

// twice asks for a new object two times, and returns the second reply. The query says what the origin is to add.
func (w *watcher) twice(name, query string) reply {
	w.number++
	path := fmt.Sprint("/", w.number, name, "?", query)
	w.Get(path, browser...)
	return w.Get(path, browser...)
}

func (w *watcher) sentOn(name string, fields ...string) string {
	w.number++
	path := fmt.Sprint("/sent", w.number)
	w.Get(path, with(browser, fields...)...)
	q := w.Origin.Requests(path)[0]
	return map[bool]string{true: q.Host, false: q.Header.Get(name)}[name == "Host"]
}

func reloadOrigin(w http.ResponseWriter, q *http.Request) {
	query := q.URL.Query()
	switch {
	case strings.HasPrefix(q.URL.Path, "/title-"):
		titles().ServeHTTP(w, q)
	case query.Has("to"):
		http.Redirect(w, q, query.Get("to"), http.StatusFound)
	case query.Has("slow"):
		time.Sleep(time.Second)
	case q.Header.Get("If-None-Match") == `"fails"`:
		w.WriteHeader(http.StatusServiceUnavailable)
	default:
		maps.Copy(w.Header(), http.Header(query))
		w.Header().Set("Content-Type", "application/octet-stream")
		_, _ = w.Write(noise(1, 100))
	}
}

// A reload is a change of one setting, and what the viewer sees before and after it.
type reload struct {
	first, change func(*config) // first may be nil
	observe       func(*watcher) string
	before, after string
}

func reloads(t *testing.T) map[string]reload {
	all := regexp.MustCompile("")
	firefox := regexp.MustCompile("Firefox")
	loopback := []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	other := edgetest.NewOrigin(t, serving([]byte("other")))
	secure := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, q *http.Request) {
		_, _ = io.WriteString(w, q.Proto)
	}))
	secure.EnableHTTP2, secure.Config.ErrorLog = true, log.New(io.Discard, "", 0)
	secure.StartTLS()
	t.Cleanup(secure.Close)
	roots, newPair := x509.NewCertPool(), edgetest.NewPair("new.test")
	roots.AddCert(secure.Certificate())
	withSecure := func(c *config) { c.Origins = append(c.Origins, "/secure="+secure.URL) }

	raised := func(w *watcher) string { _, rung := w.offered(3, 1); return fmt.Sprint(rung) }
	lowered := func(w *watcher) string { rung, _ := w.offered(0, 1); return fmt.Sprint(rung) }
	trial := func(w *watcher) string { // the group, and whether the viewer got what it asked for
		if d := w.record(); d.Group != "" {
			return fmt.Sprint(d.Group, d.ServedKbps)
		}
		return "none"
	}
	status := func(name, query string) func(*watcher) string {
		return func(w *watcher) string { return fmt.Sprint(w.twice(name, query).Status) }
	}
	isHit := func(name, query string) func(*watcher) string {
		return func(w *watcher) string { return fmt.Sprint(w.twice(name, query).CacheStatus() == "nearhit;hit") }
	}
	body := func(w *watcher) string { return fmt.Sprint(string(w.twice("", "").Body) == "other") }
	handshake := func(w *watcher) tls.ConnectionState {
		conn, err := tls.Dial("tcp", strings.TrimPrefix(w.URL, "https://"), &tls.Config{
			InsecureSkipVerify: true,
			NextProtos:         []string{"h2", "http/1.1"},
		})
		if err != nil {
			w.t.Fatal(err)
		}
		defer conn.Close()
		return conn.ConnectionState()
	}
	overTLS := func(c *config) { edgetest.OverHTTP2(c); c.HTTP3 = false }
	builtIn, _ := models.Policy("")
	model, _ := os.ReadFile("../internal/decide/models/default/policy.json")
	otherModel := filepath.Join(t.TempDir(), "model.json")
	_ = os.WriteFile(otherModel, regexp.MustCompile(`0\.0(\d)`).ReplaceAll(model, []byte("0.1$1")), 0o600)
	// a predictor that scores all rungs alike, and so names the first
	lowest := filepath.Join(t.TempDir(), "lowest.txt")
	predictor, _ := os.ReadFile("../internal/decide/models/default/bitrate.txt")
	_ = os.WriteFile(lowest,
		regexp.MustCompile(`(?m)^leaf_value=.*`).ReplaceAllFunc(predictor, func(line []byte) []byte {
			return append([]byte("leaf_value=0"), bytes.Repeat([]byte(" 0"), bytes.Count(line, []byte(" ")))...)
		}), 0o600)
	prefetched := func(w *watcher) string { // the rung that is fetched ahead
		w.number++
		time.Sleep(400 * time.Millisecond) // so that the viewer is not filling its buffer
		w.Decision(w.Get(segment(w.number, 3), browser...))
		name := fmt.Sprintf("/%d.m4s", w.number+1)
		if w.Status().Prefetch.Mode == "off" {
			return fmt.Sprint(len(w.Origin.Requests(name)), " fetched")
		}
		edgetest.Eventually(w.t, "a prefetch", func() bool { return len(w.Origin.Requests(name)) > 0 })
		return path.Base(path.Dir(w.Origin.Requests(name)[0].URL.Path))
	}

	return map[string]reload{
		"Origins":     {nil, func(c *config) { c.Origins = []string{other.URL} }, body, "false", "true"},
		"OriginProxy": {nil, func(c *config) { c.OriginProxy = other.URL }, body, "false", "true"},
		"OriginTimeout": {
			nil, func(c *config) { c.OriginTimeout = 100 * time.Millisecond }, status(".ts", "slow"), "200", "504",
		},
		"OriginRoots": {
			withSecure, func(c *config) { c.OriginRoots = roots },
			func(w *watcher) string { return fmt.Sprint(w.Get("/secure/a").Status) }, "502", "200",
		},
		"OriginHTTP2": {
			func(c *config) { withSecure(c); c.OriginRoots = roots; c.OriginHTTP2 = "off" },
			func(c *config) { c.OriginHTTP2 = "on" },
			func(w *watcher) string { return string(w.Get("/secure/a").Body) }, "HTTP/1.1", "HTTP/2.0",
		},
		"OriginHosts": {
			nil, func(c *config) { c.OriginHosts = []string{"a.test"} },
			func(w *watcher) string { return w.sentOn("Host")[:3] }, "127", "a.t",
		},
		"OriginHeaders": {
			nil, func(c *config) { c.OriginHeaders = []string{"X-Key: 1"} },
			func(w *watcher) string { return w.sentOn("X-Key") }, "", "1",
		},
		"PassUnderscores": {
			nil, func(c *config) { c.PassUnderscores = true },
			func(w *watcher) string { return w.sentOn("X_a", "X_a", "1") }, "", "1",
		},
		"RedirectHosts": {
			nil, func(c *config) { c.RedirectHosts = []string{other.Listener.Addr().String()} },
			status(".ts", "to="+other.URL+"/a.ts"), "302", "200",
		},
		"MaxBackhaulMbps": {
			nil, func(c *config) { c.MaxBackhaulMbps = 0.9 },
			func(w *watcher) string { return fmt.Sprint(w.record().Observation.Backhaul.CapacityMbps == 0.9) }, "false",
			"true",
		},

		"PinShare": {nil, func(c *config) { c.PinShare = 0 }, func(w *watcher) string {
			w.number++
			_, err := admin.Client{Address: w.AdminURL}.Preload(w.t.Context(),
				preload.Order{
					URL:   synth.ManifestPath(1),
					Rungs: []string{[]string{"lowest", "highest"}[w.number%2]},
					Pin:   true,
				}, func(preload.Progress) {})
			return fmt.Sprint(err == nil)
		}, "true", "false"},
		"DefaultLifetime": {nil, func(c *config) { c.DefaultLifetime = 0 }, isHit(".ts", ""), "true", "false"},
		"DefaultLifetimePaths": {
			nil, func(c *config) { c.DefaultLifetimePaths = all }, isHit(".jpg", ""), "false", "true",
		},
		"IgnoreSetCookie": {
			nil, func(c *config) { c.IgnoreSetCookie = all }, isHit(".ts", "Set-Cookie=a"), "false", "true",
		},
		"IgnoreCacheControl": {
			nil, func(c *config) { c.IgnoreCacheControl = all }, isHit(".ts", "Cache-Control=no-store"), "false",
			"true",
		},
		"StaleIfError": {
			nil, func(c *config) { c.StaleIfError = 0 },
			status(".ts", "Cache-Control=max-age%3D1&Age=5&Etag=%22fails%22"), "200", "503",
		},

		"Policy": {nil, policy("exact"), raised, "3", "1"},
		"ModelPath": {
			policy("a3c"), func(c *config) { c.ModelPath = otherModel },
			func(w *watcher) string { return fmt.Sprint(w.record().Model == builtIn.ModelID()) }, "true", "false",
		},
		"RegressorsDir": {
			nil, func(c *config) { c.RegressorsDir = "none" },
			func(w *watcher) string { o := w.record().Observation; return fmt.Sprint(o.MissMbps == o.HitMbps) },
			"false", "true",
		},
		"MaxStepUp":   {nil, func(c *config) { c.MaxStepUp = 0 }, raised, "3", "1"},
		"MaxStepDown": {policy("closest"), func(c *config) { c.MaxStepDown = 0 }, lowered, "0", "1"},
		"MissesOnly": {
			nil, func(c *config) { c.MissesOnly = true },
			func(w *watcher) string { _, rung := w.offered(1, 1); return fmt.Sprint(rung) }, "3", "1",
		},
		"Substitute": {nil, func(c *config) { c.Substitute = false }, raised, "3", "1"},
		"Steer": {func(c *config) {
			c.Substitute = false
			c.MaxBackhaulMbps = 0.75
		}, func(c *config) { c.Steer = false }, func(w *watcher) string {
			w.Warm(segment(w.number+2, 0), segment(w.number+3, 0), segment(w.number+4, 0))
			return fmt.Sprint(w.Decision(w.next(2, 2)).Steering != nil)
		}, "true", "false"},
		"Plan": {thinBackhaul, func(c *config) { c.Plan = false }, func(w *watcher) string {
			if w.Config.Plan {
				edgetest.Eventually(w.t, "a plan", func() bool { return planOf(w.rig).PricePerMbps > 0 })
			}
			return fmt.Sprint(w.record().Plan != nil, listedTo(w.rig, tv...) < 4)
		}, "true true", "false false"},
		"Ceiling": {nil, func(c *config) { c.Ceiling = false }, func(w *watcher) string {
			w.number++
			l := synth.Label{Title: 1, Segment: w.number}
			w.Warm(synth.ManifestPath(1), synth.Label{Title: 1, Segment: w.number, Rung: 3}.Path())
			return fmt.Sprint(slices.Contains(w.Decision(w.Get(l.Path(), browser...)).BoundBy, "ceiling"))
		}, "true", "false"},
		"Floor": {nil, func(c *config) { c.Floor = false }, func(w *watcher) string {
			return fmt.Sprint(slices.Contains(w.Decision(w.next(0, 1)).BoundBy, "floor"))
		}, "true", "false"},
		"TriedAgents": {nil, func(c *config) { c.TriedAgents = all }, func(w *watcher) string {
			w.number++
			w.Warm(segment(w.number, 3))
			return fmt.Sprint(slices.Contains(w.Decision(w.Get(segment(w.number, 1), "User-Agent", "a TV")).BoundBy,
				"untried"))
		}, "true", "false"},
		"UntriedAgents":  {nil, func(c *config) { c.UntriedAgents = firefox }, raised, "3", "1"},
		"RecorderAgents": {nil, func(c *config) { c.RecorderAgents = firefox }, raised, "3", "1"},
		"ExcludeAgents":  {nil, func(c *config) { c.ExcludeAgents = firefox }, raised, "3", "1"},
		"ExcludePaths":   {nil, func(c *config) { c.ExcludePaths = all }, raised, "3", "1"},
		"Shadow":         {nil, func(c *config) { c.Shadow = true }, trial, "none", "shadow200"},
		"OwnPolicy": {
			nil, func(c *config) { c.OwnPolicy, _ = agent.Written("highest") },
			func(w *watcher) string { return w.Status().Policy }, "rule", "highest",
		},
		"Trial": {
			nil, func(c *config) { c.Trial = true },
			func(w *watcher) string { return fmt.Sprint(w.record().Group != "") }, "false", "true",
		},
		"TrialPeriod": {func(c *config) {
			c.Trial = true
			c.TrialPeriod = 1000 * time.Hour
		}, func(c *config) { c.TrialPeriod = 3 * time.Second }, func(w *watcher) string {
			period := w.record().Period
			for period == 0 && w.Config.TrialPeriod < time.Hour && w.number < 25 {
				period = w.record().Period
			}
			return fmt.Sprint(period > 1e6)
		}, "false", "true"},
		"Guard": {
			func(c *config) { harmfulTrial(c); c.Guard = false }, func(c *config) { c.Guard = true },
			func(w *watcher) string {
				harmTheTreated(w.t, w.rig, map[bool]time.Duration{false: 10, true: 90}[w.Config.Guard])
				return w.Status().Policy
			}, "lower", "rule",
		},

		"Fill": {
			nil, func(c *config) { c.Fill = "idle" }, func(w *watcher) string { return fmt.Sprint(fillOf(w.rig).On) },
			"false", "true",
		},
		"FillBudget": {
			func(c *config) { c.Fill = "idle" }, func(c *config) { c.FillBudget = "1kB/day" },
			func(w *watcher) string { return fmt.Sprint(fillOf(w.rig).BudgetBytes) }, "0", "1000",
		},
		"FillFrom": {
			func(c *config) { c.Fill = "idle" }, func(c *config) { c.FillFrom = c.Origins[0] + "/list" },
			func(w *watcher) string {
				if w.Config.FillFrom != "" {
					edgetest.Eventually(w.t, "the list to be read", func() bool {
						return len(w.Origin.Requests("/list")) > 0
					})
				}
				return fmt.Sprint(len(w.Origin.Requests("/list")))
			}, "0", "1",
		},
		"Prefetch": {policy("exact"), prefetching("next"), prefetched, "0 fetched", "3"},
		"PredictorPath": {func(c *config) {
			c.Policy = "exact"
			c.Prefetch = "predict"
		}, func(c *config) { c.PredictorPath = lowest }, prefetched, "3", "0"},

		"TLS": {
			overTLS, func(c *config) { c.TLS = &tls.Config{Certificates: []tls.Certificate{newPair.TLS}} },
			func(w *watcher) string {
				return fmt.Sprint(handshake(w).PeerCertificates[0].DNSNames)
			}, "[]", "[new.test]",
		},
		"HTTP2": {
			overTLS, func(c *config) { c.HTTP2 = false },
			func(w *watcher) string { return handshake(w).NegotiatedProtocol }, "h2", "http/1.1",
		},
		"AllowedNetworks": {
			nil, func(c *config) { c.AllowedNetworks = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")} },
			func(w *watcher) string {
				return fmt.Sprint(w.Get(segment(0, 3), browser...).Status)
			}, "200", "403",
		},
		"TrustedProxies": {
			nil, func(c *config) { c.TrustedProxies = loopback },
			func(w *watcher) string { return w.sentOn("X-Real-Ip", "X-Real-Ip", "a") }, "", "a",
		},
		"CORSOrigins": {
			nil, func(c *config) { c.CORSOrigins = []string{"*"} },
			func(w *watcher) string { return w.next(1, 1).Header.Get("Access-Control-Allow-Origin") }, "", "*",
		},
		"MaxConnections": {nil, func(c *config) { c.MaxConnections = 1 }, func(w *watcher) string {
			for range 8 {
				dial(w.t, w.rig, "GET")
			}
			return raw(w.t, w.rig, "GET /a HTTP/1.0\r\n\r\n")[9:12]
		}, "200", "503"},
		"PlainAddresses": {
			nil, func(c *config) { c.PlainAddresses = true },
			func(w *watcher) string { return fmt.Sprint(w.record().Address == "127.0.0.1") }, "false", "true",
		},
		"AdminToken": {
			nil, func(c *config) { c.AdminToken = "secret" },
			func(w *watcher) string { return fmt.Sprint(w.Get(w.AdminURL + "/metrics").Status) }, "200", "401",
		},
	}
}

func TestEveryReloadableSettingReachesAViewerWhoIsWatching(t *testing.T) {
	cases := reloads(t)
	for field := range reflect.TypeFor[config]().Fields() {
		_, fixed := field.Tag.Lookup("restart")
		if fixed || slices.Contains([]string{"AccessLog", "Logger", "Reloader"}, field.Name) {
			continue
		}
		t.Run(field.Name, func(t *testing.T) {
			t.Parallel()
			c, covered := cases[field.Name]
			if !covered {
				t.Fatal("add a case for this setting, or give it a restart tag")
			}
			w := &watcher{t: t, rig: start(t, reloadOrigin, policy("rule"), func(config *config) {
				if c.first != nil {
					c.first(config)
				}
			})}
			w.Get(synth.ManifestPath(0), browser...)
			w.Warm(segment(28, 1), segment(29, 1))
			w.Get(segment(28, 1), "User-Agent", "GStreamer souphttpsrc 1") // which shows that its GOPs are closed
			for w.Get(segment(0, 3), browser...); w.number < 4; {
				w.next(3, 3)
			}
			equal(t, "before", c.observe(w), c.before)
			before := reflect.ValueOf(w.Config).FieldByName(field.Name).Interface()
			equal(t, "settings that need a restart", len(reconfigure(t, w.rig, c.change)), 0)
			equal(t, "the case changes its setting",
				reflect.DeepEqual(reflect.ValueOf(w.Config).FieldByName(field.Name).Interface(), before), false)
			equal(t, "after", c.observe(w), c.after)
		})
	}
}
