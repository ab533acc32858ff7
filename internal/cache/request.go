package cache

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/nearhit/nearhit/internal/backhaul"

	"github.com/nearhit/nearhit/cachepolicy"
	"github.com/nearhit/nearhit/internal/cache/httpcache"
	"github.com/nearhit/nearhit/internal/cache/store"
)

// A Meter counts fetches where they cross the backhaul.
type Meter interface {
	// FetchStarted is called before the call that starts the fetch returns. The function that it returns
	// is called once, from any goroutine, when the fetch is over, which may be long after its readers have left.
	FetchStarted() (ended func(Transfer))
}

// A Transfer is how a fetch went.
type Transfer struct {
	SizeBytes  int64
	Wait, Flow time.Duration // until the first byte of the body, and from then on
	Paced      bool          // it was held back for more urgent fetches or, as it was not being stored, by its readers
}

// A Request asks for one whole object.
type Request struct {
	Address string // what the origin is asked for
	URL     string // the cache key
	// Header returns the fields to send on. It is called only when needed, and only before the call it was given to
	// returns.
	Header     func() httpcache.Header
	Directives httpcache.Directives
	Place      cachepolicy.Place
	// HasToken says that Address has a viewer's token, which URL leaves out.
	HasToken bool
	// WantsCORS says that the viewer needs the origin's CORS fields.
	WantsCORS bool
	// Background says that no viewer is waiting for it.
	Background bool
	// Watching says that its viewer has lately been sent video. An overloaded edge refuses others first.
	Watching bool
	// Preloads lets the response take the place of a pinned one with other bytes. Listed says that it is media,
	// whatever it looks like.
	Preloads, Listed bool
	// Stages, if set, reports whether the object under a key must stay as it is. Another version of it is then stored
	// under store.Staged, where this kind of request finds it again.
	Stages func(store.Key) bool
	// Yields says that the fetch ends when its readers have left, and does not count against [Cache.QuietFor].
	Yields bool
	// Unhurried says that nothing suggests video. The origin may then take long, and compress as the header allows.
	Unhurried bool
	// MostBytes, if above 0, makes a larger body fail with ErrTooLarge.
	MostBytes int64
	// Neighbour, if set, is asked in place of the origin.
	Neighbour func(context.Context, httpcache.Header) (*http.Response, error)
	// Meter, if set, is told of each fetch from the origin that this request starts, as opposed to joins.
	Meter Meter
	// Need says how urgent a fetch for it is.
	Need backhaul.Need
	// ExpectedBytes, if above 0, is about the object's size, and says that the origin has all of it. It can then be
	// fetched in ranges.
	ExpectedBytes int64
	// Patience, if above 0, is how long to wait for the first byte of the body.
	Patience time.Duration
	// AsRange is for the URL of a span. The response is then as from [Cache.GetRange].
	AsRange bool

	slice       int64  // its number from 1; 0 for the whole
	span        string // the exact range that is asked for, as in httpcache.Response
	lookedTwice bool
	hashedURL   string
	hash        store.Key
}

// URLKey returns the store's key for URL, which it works out once.
func (r *Request) URLKey() store.Key {
	if r.hashedURL != r.URL {
		r.hashedURL, r.hash = r.URL, store.KeyOf(r.URL)
	}
	return r.hash
}

func (r *Request) stages(key store.Key) bool { return r.Stages != nil && r.Stages(key) }

func (r *Request) field(name string) string { return r.Header().Get(name) }

func (r *Request) key() store.Key {
	if r.slice == 0 && r.span == "" {
		return r.URLKey()
	}
	return store.Member(r.URLKey(), r.partName())
}

func (r *Request) partName() string {
	if r.span != "" {
		return "bytes=" + r.span
	}
	return strconv.FormatInt(r.slice, 10)
}

// asksForPartIn reports whether a response holds the slice or span that r asks for, or the whole if r asks for that.
func (r *Request) asksForPartIn(response *httpcache.Response) bool {
	return response.Span == r.span && (r.span != "" || response.Offset == max(0, r.slice-1)*sliceBytes)
}

// variantKey returns where r's variant is kept, when the first response stored was another.
func (r *Request) variantKey(first *httpcache.Response) store.Key {
	var name strings.Builder
	name.WriteString(r.partName())
	for _, f := range first.Vary {
		name.WriteString("\n" + f.Name + ":" + r.field(f.Name))
	}
	return store.Member(r.URLKey(), name.String())
}

func (r *Request) selects(response *httpcache.Response) bool {
	return len(response.Vary) == 0 || response.Selects(r.field)
}
