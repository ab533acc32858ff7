package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/nearhit/nearhit/cachepolicy"
)

// The subjects and streams carry their format version.
const (
	aliveSubject, purgeSubject      = "nearhit.v1.alive", "nearhit.v1.purge"
	holdingsSubject, holdingsStream = "nearhit.v1.holdings", "NEARHIT_HOLDINGS_V1"
	decisionSubject, decisionStream = "nearhit.v1.decisions", "NEARHIT_DECISIONS_V1"
	modelSubject, modelStream       = "nearhit.v1.model", "NEARHIT_MODEL_V1"
	edgeHeader                      = "Nearhit-Edge"
)

const (
	beat          = time.Second
	announceEvery = 100 * time.Millisecond
	holdingsAge   = 24 * time.Hour
	// A change of holdings is 1 or 0, and then the key.
	changeBytes       = 1 + len(cachepolicy.Key{})
	changesPerMessage = 20_000
)

var errReconnected = errors.New("the connection was lost")

// createStreams leaves alone a stream that is there, because the operator may have given it replicas or other limits.
func createStreams(ctx context.Context, js jetstream.JetStream) error {
	for _, config := range []jetstream.StreamConfig{
		{Name: holdingsStream, Subjects: []string{holdingsSubject}, MaxAge: holdingsAge, MaxBytes: 256 << 20},
		{
			Name:        decisionStream,
			Subjects:    []string{decisionSubject},
			MaxAge:      7 * 24 * time.Hour,
			MaxBytes:    1 << 30,
			Compression: jetstream.S2Compression,
		},
		{Name: modelStream, Subjects: []string{modelSubject}, MaxMsgs: 1},
	} {
		// Creating it again would count its room twice, which a small server refuses.
		_, err := js.Stream(ctx, config.Name)
		if errors.Is(err, jetstream.ErrStreamNotFound) {
			_, err = js.CreateStream(ctx, config)
		}
		if err != nil && !errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) {
			return err
		}
	}
	return nil
}

type purge struct{ Kind, Target string }

func (m *Member) subscribe() error {
	_, aliveErr := m.conn.Subscribe(aliveSubject, func(msg *nats.Msg) {
		m.heard(msg.Header.Get(edgeHeader), string(msg.Data))
	})
	_, purgeErr := m.conn.Subscribe(purgeSubject, func(msg *nats.Msg) {
		if p := (purge{}); json.Unmarshal(msg.Data, &p) == nil {
			m.OnPurge(p.Kind, p.Target)
		}
	})
	return errors.Join(aliveErr, purgeErr)
}

// Purge has the other edges purge too, or one of them would hand the object back.
func (m *Member) Purge(kind, target string) {
	text, _ := json.Marshal(purge{kind, target}) // two strings
	if err := m.conn.Publish(purgeSubject, text); err != nil || !m.conn.IsConnected() {
		m.Logger.Warn("the other edges may not have heard of the purge; repeat it when NATS is back", "error", err)
	}
}

// Note queues the news that this edge now holds an object, or no longer does.
func (m *Member) Note(key cachepolicy.Key, held bool) {
	m.changesMu.Lock()
	defer m.changesMu.Unlock()
	if len(m.changes) < 50*changesPerMessage*changeBytes { // the next session announces everything anyway
		m.changes = appendChange(m.changes, key, held)
	}
}

func appendChange(changes []byte, key cachepolicy.Key, held bool) []byte {
	if held {
		return append(append(changes, 1), key[:]...)
	}
	return append(append(changes, 0), key[:]...)
}

func (m *Member) message(subject string, data []byte) *nats.Msg {
	return &nats.Msg{Subject: subject, Data: data, Header: nats.Header{edgeHeader: {m.Name}}}
}

// run begins a new session after every break, for NATS may have lost what it stored.
func (m *Member) run(ctx context.Context) {
	for warned := false; ctx.Err() == nil; {
		err := m.conn.LastError()
		if m.conn.IsConnected() {
			err = m.session(ctx, func() {
				warned = false
				m.Logger.Info("joined the fleet", "name", m.Name, "url", m.Advertise)
			})
		}
		select {
		case <-ctx.Done():
		case <-time.After(beat / 2):
			if !warned && (err != nil || !m.conn.IsConnected()) {
				warned = true
				m.Logger.Warn("no contact with the fleet's NATS; serving goes on. Check --fleet and --fleet-secret",
					"error", err)
			}
		}
	}
}

// session ends in time for the next to renew its announcements.
func (m *Member) session(ctx context.Context, onJoined func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	renewAt := time.Now().Add(holdingsAge / 2)
	reconnects := m.conn.Stats().Reconnects
	js, err := jetstream.New(m.conn)
	if err == nil {
		err = createStreams(ctx, js)
	}
	if err != nil {
		return err
	}
	for stream, handle := range map[string]jetstream.MessageHandler{
		holdingsStream: m.takeHoldings,
		modelStream:    func(msg jetstream.Msg) { m.OnModel(msg.Data()) },
	} {
		consumer, err := js.OrderedConsumer(ctx, stream, jetstream.OrderedConsumerConfig{})
		if err != nil {
			return err
		}
		consuming, err := consumer.Consume(handle)
		if err != nil {
			return err
		}
		defer consuming.Stop()
	}
	m.excuseSilence()
	onJoined()
	changes := m.takeChanges()
	for key := range m.Holdings {
		changes = appendChange(changes, key, true)
	}
	for beatAt := (time.Time{}); time.Now().Before(renewAt); changes = m.takeChanges() {
		if !m.conn.IsConnected() || m.conn.Stats().Reconnects != reconnects {
			return errReconnected
		}
		for part := range slices.Chunk(changes, changesPerMessage*changeBytes) {
			if _, err := js.PublishMsg(ctx, m.message(holdingsSubject, part)); err != nil {
				return err
			}
		}
		if time.Since(beatAt) >= beat {
			beatAt = time.Now()
			if m.conn.FlushTimeout(beat) == nil {
				m.forgetSilent()
			} else {
				m.excuseSilence()
			}
			err := errors.Join(m.conn.PublishMsg(m.message(aliveSubject, []byte(m.Advertise))),
				m.publishDecisions(ctx, js))
			if err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(announceEvery):
		}
	}
	return nil
}

func (m *Member) takeChanges() []byte {
	m.changesMu.Lock()
	defer m.changesMu.Unlock()
	changes := m.changes
	m.changes = nil
	return changes
}

func (m *Member) takeHoldings(msg jetstream.Msg) {
	name := msg.Headers().Get(edgeHeader)
	for change := range slices.Chunk(msg.Data(), changeBytes) {
		if len(change) == changeBytes && name != m.Name {
			m.setHolder(cachepolicy.Key(change[1:]), name, change[0] == 1)
		}
	}
}

// PublishModel hands a policy model to every edge, and to those that join later.
func PublishModel(ctx context.Context, urls, secret string, file []byte) error {
	conn, err := connect(urls, secret)
	if err != nil {
		return err
	}
	defer conn.Close()
	if int64(len(file)) > conn.MaxPayload() {
		return fmt.Errorf("the model has %d bytes, and this NATS server takes %d; raise its max_payload",
			len(file), conn.MaxPayload())
	}
	js, err := jetstream.New(conn)
	if err == nil {
		err = createStreams(ctx, js)
	}
	if err == nil {
		_, err = js.Publish(ctx, modelSubject, file)
	}
	return err
}
