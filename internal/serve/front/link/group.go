package link

import (
	"context"
	"crypto/tls"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

// Rules say who may connect, and how. They must not be changed once a ListenerGroup has them.
type Rules struct {
	TLS            *tls.Config // nil for plain HTTP
	HTTP2          bool
	MaxConnections int
	// Networks, unless empty, are the only ones that may connect.
	Networks front.Networks
}

// A ListenerGroup is what all listeners of an edge share, whatever their protocol. It is safe for concurrent use.
type ListenerGroup struct {
	ConnLimiter
	Tracker
	// Timeout is for the next request to arrive, and for a viewer to take more of a response.
	Timeout time.Duration
	// Open ends when the group is closed.
	Open context.Context

	shut  context.CancelFunc
	rules atomic.Pointer[Rules]
}

// NewListenerGroup returns an open group. Call [Tracker.Poll] every [PollInterval] until it has been closed.
func NewListenerGroup(rules Rules, timeout time.Duration) *ListenerGroup {
	d := &ListenerGroup{Timeout: timeout}
	d.Open, d.shut = context.WithCancel(context.Background())
	d.SetRules(rules)
	return d
}

// SetRules holds for the connections that are made from now on.
func (d *ListenerGroup) SetRules(rules Rules) {
	d.rules.Store(&rules)
	d.SetLimit(rules.MaxConnections)
}

// Allows reports whether an address may connect.
func (d *ListenerGroup) Allows(peer netip.Addr) bool {
	networks := d.rules.Load().Networks
	return len(networks) == 0 || networks.Hold(peer)
}

// TLS returns settings that follow the rules as they change, or nil if there is no TLS.
// Of the protocols, the first is preferred, and h2 is offered only while the rules allow it.
func (d *ListenerGroup) TLS(protocols ...string) *tls.Config {
	if d.rules.Load().TLS == nil {
		return nil
	}
	// Clone shares the keys of session tickets that have been set, and otherwise those of this outer Config are used.
	return &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		rules := d.rules.Load()
		config := rules.TLS
		if config.GetConfigForClient != nil {
			if own, err := config.GetConfigForClient(hello); err != nil {
				return nil, err
			} else if own != nil {
				config = own
			}
		}
		config = config.Clone()
		others := slices.DeleteFunc(slices.Clone(config.NextProtos), func(name string) bool {
			return name == "h2" || name == "http/1.1"
		})
		config.NextProtos = slices.DeleteFunc(slices.Concat(protocols, others), func(name string) bool {
			return name == "h2" && !rules.HTTP2
		})
		return config, nil
	}}
}

// Close stops listening, and lets the responses in progress finish. The channel is closed when no handler runs any
// more.
func (d *ListenerGroup) Close() <-chan struct{} {
	d.shut()
	return d.Drain()
}
