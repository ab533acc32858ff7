// Package viewer knows who is asking. A [Client] is one player as its requests show it. It has a [Cohort] for each
// title, which tells the [Viewer]s behind it apart. All are safe for concurrent use, and take their own locks.
package viewer

import (
	"hash/maphash"
	"net/netip"
	"strings"

	"github.com/nearhit/nearhit/internal/base/lru"
	"github.com/nearhit/nearhit/internal/base/memory"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// maxWeight bounds the playbacks and manifests of all clients together. Past it, the clients unseen for longest are
// forgotten. A long user agent or query weighs more.
const maxWeight, bytesPerWeight = 150_000, 512

// A Device is what a request shows of the player that sent it.
type Device struct {
	Address   netip.Addr
	UserAgent string
	SessionID string // from CMCD, or empty
	Android   bool   // by a client hint; a tablet's agent may be that of a computer
}

func (d Device) name() string { return d.Address.String() + "\n" + d.UserAgent }

type clientKey struct {
	address            netip.Addr
	userAgent, session uint64 // hashes; session is 0 without CMCD
	android            bool
}

// A Registry holds the clients.
type Registry struct {
	salt    string
	seed    maphash.Seed
	clients *lru.Table[clientKey, *Client]
}

// NewRegistry returns an empty one. salt keeps the logged names of viewers from being traced back.
func NewRegistry(salt string) *Registry {
	return &Registry{
		salt:    salt,
		seed:    maphash.MakeSeed(),
		clients: lru.New[clientKey, *Client](memory.Scaled(maxWeight), nil),
	}
}

// Client returns the record of a device, which it begins if need be.
func (r *Registry) Client(d Device) *Client {
	key := clientKey{address: d.Address, userAgent: maphash.String(r.seed, d.UserAgent), android: d.Android}
	if d.SessionID != "" {
		key.session = maphash.String(r.seed, d.SessionID)
	}
	nameBytes := 0
	c := r.clients.GetOrAdd(key, func() *Client {
		nameBytes = len(d.UserAgent) + len(d.SessionID)
		return &Client{
			registry: r,
			key:      key,
			device:   Device{d.Address, strings.Clone(d.UserAgent), strings.Clone(d.SessionID), d.Android},
		}
	})
	c.grow(nameBytes / bytesPerWeight)
	return c
}

func (r *Registry) alias(text string) string { return decisions.Alias(r.salt, text) }

// LoggedAddress returns an address as the logs have it.
func (r *Registry) LoggedAddress(address netip.Addr, rules *Rules) string {
	if rules.PlainAddresses {
		return address.String()
	}
	return r.alias(address.String())
}
