package fleet

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/base/lru"
)

const (
	maxKnownObjects  = 500_000
	maxHolders       = 3 // remembered for one object
	maxObjectBytes   = 64 << 20
	neighbourTimeout = 5 * time.Second
	// A neighbour is left alone for this long after a failure, and forgotten after this long a silence.
	patience = 5 * beat
)

var errNotHeld = errors.New("no neighbour has it")

// neighbours is what this edge knows of the others.
type neighbours struct {
	client  *http.Client
	holders *lru.Table[cachepolicy.Key, []string]
	nsPerMB atomic.Int64 // 0 until it is measured

	mu    sync.Mutex
	alive map[string]*neighbour
}

type neighbour struct {
	url               string
	heardAt, failedAt time.Time
}

func newNeighbours() neighbours {
	return neighbours{holders: lru.New[cachepolicy.Key, []string](maxKnownObjects, nil), alive: map[string]*neighbour{}}
}

func newClient(id *identity) *http.Client {
	return &http.Client{
		Timeout:       neighbourTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialContext:           (&net.Dialer{Timeout: beat}).DialContext,
			TLSClientConfig:       id.tlsConfig(),
			TLSHandshakeTimeout:   2 * beat,
			ResponseHeaderTimeout: 2 * beat,
			DisableCompression:    true,
			MaxIdleConnsPerHost:   16,
		},
	}
}

func (n *neighbours) heard(name, url string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if known := n.alive[name]; known == nil || known.url != url {
		n.alive[name] = &neighbour{url: url}
	}
	n.alive[name].heardAt = time.Now()
}

// excuseSilence gives the others time to come back, for their silence was this edge's deafness.
func (n *neighbours) excuseSilence() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, other := range n.alive {
		other.heardAt = time.Now()
	}
}

func (n *neighbours) forgetSilent() {
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.DeleteFunc(n.alive, func(_ string, other *neighbour) bool { return time.Since(other.heardAt) > patience })
}

// Neighbours returns how many other edges are alive.
func (n *neighbours) Neighbours() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.alive)
}

// SecPerMB returns how long fetches from neighbours have been taking.
func (n *neighbours) SecPerMB() float64 {
	const gigabitSecPerMB = 0.008
	return cmp.Or(time.Duration(n.nsPerMB.Load()).Seconds(), gigabitSecPerMB)
}

func (n *neighbours) setHolder(key cachepolicy.Key, name string, holds bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	names, _ := n.holders.Get(key)
	names = slices.DeleteFunc(names, func(other string) bool { return other == name })
	if holds {
		names = append(names[max(0, len(names)-maxHolders+1):], name)
	}
	if len(names) == 0 {
		n.holders.Remove(key)
	} else {
		n.holders.Add(key, names, 1)
	}
}

// holder prefers the edge that got the object last, which spreads the load.
func (n *neighbours) holder(key cachepolicy.Key) (string, *neighbour) {
	n.mu.Lock()
	defer n.mu.Unlock()
	names, _ := n.holders.Get(key)
	for _, name := range slices.Backward(names) {
		if other := n.alive[name]; other != nil && time.Since(other.failedAt) > patience {
			return name, other
		}
	}
	return "", nil
}

// Holds reports whether a neighbour that is alive has announced an object.
func (n *neighbours) Holds(key cachepolicy.Key) bool {
	_, other := n.holder(key)
	return other != nil
}

// Fetch gets an object from a neighbour. It reads the body whole, so that a
// neighbour which dies midway costs time, but no viewer's response.
func (m *Member) Fetch(ctx context.Context, key cachepolicy.Key, objectURL, origin string) (*http.Response, error) {
	name, other := m.holder(key)
	if other == nil {
		return nil, errNotHeld
	}
	startedAt := time.Now()
	response, err := m.get(ctx,
		other.url+"/v1/object?url="+url.QueryEscape(objectURL)+"&origin="+url.QueryEscape(origin))
	if err == nil {
		// Age does not depend on the neighbour's clock. It has been rounded down.
		ageSec, _ := strconv.Atoi(response.Header.Get("Age"))
		if m.purgedSince(objectURL, startedAt.Add(-time.Duration(ageSec+1)*time.Second)) {
			err = errNotHeld
		}
	}
	if errors.Is(err, errNotHeld) {
		m.setHolder(key, name, false)
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		other.failedAt = time.Now()
		m.Logger.Warn("a neighbour failed; the origin takes its place", "neighbour", name, "error", err)
		return nil, err
	}
	const leastBytes = 250e3 // or small objects would pass their round trip off as a rate
	secPerMB := time.Since(startedAt).Seconds() * 1e6 / max(float64(response.ContentLength), leastBytes)
	m.nsPerMB.Store(int64(1e9 * (0.9*m.SecPerMB() + 0.1*secPerMB)))
	return response, nil
}

func (m *Member) get(ctx context.Context, address string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, errors.New("its advertised URL is malformed")
	}
	response, err := m.client.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL, which may hold a token
	}
	defer response.Body.Close()
	switch {
	case response.StatusCode == http.StatusNotFound:
		return nil, errNotHeld
	case response.StatusCode != http.StatusOK || response.ContentLength < 0 || response.ContentLength > maxObjectBytes:
		return nil, fmt.Errorf("it answered %s", response.Status)
	}
	body := make([]byte, response.ContentLength)
	_, err = io.ReadFull(response.Body, body)
	whole := *response
	whole.Body = io.NopCloser(bytes.NewReader(body))
	return &whole, err
}

// serveNeighbour answers from the store alone, so no request can go round in a loop.
func (m *Member) serveNeighbour(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	e := m.Open(query.Get("url"), query.Get("origin"))
	if e != nil {
		defer e.Close()
	}
	if e == nil || e.SizeBytes > maxObjectBytes {
		http.NotFound(w, r)
		return
	}
	w.Header()["Content-Type"] = nil // none is to be guessed
	for _, f := range e.Response.Header {
		w.Header().Add(f.Name, f.Value)
	}
	// Date and Age go back to the response's birth, so that it expires everywhere at once.
	w.Header().Set("Date", cmp.Or(e.Response.Header.Get("Date"),
		time.UnixMilli(e.Response.BornUnixMS).UTC().Format(http.TimeFormat)))
	w.Header().Set("Age", strconv.Itoa(int(e.Response.Age(time.Now()).Seconds())))
	w.Header().Set("Content-Length", strconv.FormatInt(e.SizeBytes, 10))
	_ = e.Copy(w) // the neighbour counts the bytes
}
