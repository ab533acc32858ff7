package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/nearhit/nearhit/internal/base/boltfile"
	"github.com/nearhit/nearhit/internal/cache/datadir"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// A Client calls a running edge's admin routes.
type Client struct{ Address, Token string }

var direct = &http.Client{Transport: &http.Transport{}} // no proxy

func call[T any](ctx context.Context, c Client, method, route string, query url.Values) (result T, err error) {
	body, err := c.open(ctx, method, route+"?"+query.Encode(), nil)
	if err != nil {
		return result, err
	}
	defer body.Close()
	if json.NewDecoder(body).Decode(&result) != nil {
		return result, c.notAnEdge("200 OK")
	}
	return result, nil
}

// open returns the body of a successful answer.
func (c Client) open(ctx context.Context, method, target string, body io.Reader) (io.ReadCloser, error) {
	base := strings.TrimSuffix(c.Address, "/")
	if strings.HasPrefix(base, ":") {
		base = "127.0.0.1" + base
	}
	if !strings.Contains(base, "://") {
		base = "http://" + base
	}
	request, err := http.NewRequestWithContext(ctx, method, base+"/api/v1/"+target, body)
	if err != nil {
		return nil, fmt.Errorf("%.80q is not an admin address; write it like 127.0.0.1:9090", c.Address)
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	response, err := direct.Do(request)
	if err != nil {
		return nil, fmt.Errorf("no edge answers at %s (%w); check --admin", c.Address, errors.Unwrap(err))
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	var failed failure
	if json.NewDecoder(response.Body).Decode(&failed) == nil && failed.Error != "" {
		return nil, errors.New(failed.Error)
	}
	return nil, c.notAnEdge(response.Status)
}

func (c Client) notAnEdge(status string) error {
	return fmt.Errorf("%s does not answer as nearhit's admin port does (%s); check --admin", c.Address, status)
}

// Scan implements decisions.Source.
func (c Client) Scan(
	ctx context.Context, f decisions.Filter, order decisions.Order, visit func(*decisions.Record) bool,
) error {
	// The route's order follows from whether after is given, so the lower end is kept here.
	after := f.After
	f.After = max(after, 1)
	if order == decisions.NewestFirst {
		f.After = 0
	}
	for size := 100; ; size = min(4*size, maxPageRecords/2) {
		query := f.Values()
		query.Set("limit", strconv.Itoa(size))
		p, err := call[page](ctx, c, http.MethodGet, "decisions", query)
		for i := range p.Decisions {
			if p.Decisions[i].ID <= after || !visit(p.Decisions[i].Record) {
				return nil
			}
		}
		if err != nil || len(p.Decisions) < size {
			return err
		}
		if last := p.Decisions[size-1].ID; order == decisions.NewestFirst {
			f.Before = last
		} else {
			f.After = last
		}
	}
}

// Purge removes what a url, a prefix or a title names, and returns the number of objects.
func (c Client) Purge(ctx context.Context, kind, target string) (int, error) {
	p, err := call[purged](ctx, c, http.MethodPost, "purge", url.Values{kind: {target}})
	return p.Objects, err
}

// Reload makes the edge read its settings and models again.
func (c Client) Reload(ctx context.Context) (Reloaded, error) {
	return call[Reloaded](ctx, c, http.MethodPost, "reload", nil)
}

// OpenLog returns the decision log of a data directory: from its file, or from the edge that holds that.
func OpenLog(dir, token string) (source decisions.Source, closeLog func(), err error) {
	log, err := decisions.OpenReadOnly(dir)
	if errors.Is(err, boltfile.ErrLocked) {
		if address := datadir.Admin(dir); address != "" {
			return Client{address, token}, func() {}, nil
		}
		return nil, nil, fmt.Errorf("%w, which has no admin port; stop it, or give it one with --admin", err)
	} else if err != nil {
		return nil, nil, err
	}
	return log, func() { _ = log.Close() }, nil
}
