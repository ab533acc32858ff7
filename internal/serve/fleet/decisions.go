package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/nearhit/nearhit/internal/base/atomicfile"
	"github.com/nearhit/nearhit/internal/decide/decisions"
)

// A message is a JSON array of records. In the fleet's stream a record's ID is
// its message's sequence number × recordsPerMessage, plus its place.
const recordsPerMessage = 256

// publishDecisions sends what the edge's own log has gained, so an outage of NATS loses none.
func (m *Member) publishDecisions(ctx context.Context, js jetstream.JetStream) error {
	const maxMessagesPerBeat = 40
	for range maxMessagesPerBeat {
		records, err := decisions.Page(ctx, m.Log, decisions.Filter{After: m.lastDecision}, recordsPerMessage)
		if err != nil || len(records) == 0 {
			return err
		}
		text, err := json.Marshal(records)
		for ; err == nil && int64(len(text)) > m.conn.MaxPayload()*9/10 &&
			len(records) > 1; text, err = json.Marshal(records) {
			records = records[:len(records)/2]
		}
		if err == nil {
			lastID := records[len(records)-1].ID
			_, err = js.PublishMsg(ctx, m.message(decisionSubject, text),
				jetstream.WithMsgID(fmt.Sprint(m.Name, "/", lastID)))
		}
		if err != nil {
			return err
		}
		m.savePosition(records[len(records)-1].ID)
	}
	return nil
}

func (m *Member) positionPath() string { return filepath.Join(m.Dir, "fleet-position") }

// loadPosition goes on where the last run stopped. An edge that is new to the fleet keeps its past to itself.
func (m *Member) loadPosition() {
	text, _ := os.ReadFile(m.positionPath()) // none is no number
	id, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		id = time.Now().UnixMicro()
	}
	m.savePosition(id)
}

func (m *Member) savePosition(id int64) {
	m.lastDecision = id
	// only a restart needs it, and the store reports a full disk
	_ = atomicfile.WritePrivate(m.positionPath(), strconv.AppendInt(nil, id, 10))
}

// A Log is the decisions of the whole fleet.
type Log struct {
	conn   *nats.Conn
	stream jetstream.Stream
}

// OpenLog connects to NATS. The log must be closed.
func OpenLog(ctx context.Context, urls, secret string) (*Log, error) {
	l := &Log{}
	var err error
	if l.conn, err = connect(urls, secret); err != nil {
		return nil, err
	}
	js, err := jetstream.New(l.conn)
	if err == nil {
		l.stream, err = js.Stream(ctx, decisionStream)
	}
	if err != nil {
		l.Close()
		return nil, fmt.Errorf("this NATS has no decisions: %w; start an edge with the same --fleet", err)
	}
	return l, nil
}

// Close disconnects.
func (l *Log) Close() { l.conn.Close() }

// Scan implements decisions.Source. There is no index: it reads every message in the range of IDs.
func (l *Log) Scan(
	ctx context.Context, f decisions.Filter, order decisions.Order, visit func(*decisions.Record) bool,
) error {
	info, err := l.stream.Info(ctx)
	if err != nil {
		return err
	}
	first := max(1, info.State.FirstSeq, uint64(f.After/recordsPerMessage))
	last := info.State.LastSeq
	if f.Before > 0 {
		last = min(last, uint64(f.Before/recordsPerMessage))
	}
	for n := uint64(0); first+n <= last; n++ {
		sequence := first + n
		if order == decisions.NewestFirst {
			sequence = last - n
		}
		records, err := l.read(ctx, sequence)
		if err != nil {
			return err
		}
		if order == decisions.NewestFirst {
			slices.Reverse(records)
		}
		for i := range records {
			if r := &records[i]; r.ID > f.After && (f.Before == 0 || r.ID < f.Before) && f.Selects(r) && !visit(r) {
				return nil
			}
		}
	}
	return nil
}

func (l *Log) read(ctx context.Context, sequence uint64) (records []decisions.Record, err error) {
	msg, err := l.stream.GetMsg(ctx, sequence)
	if errors.Is(err, jetstream.ErrMsgNotFound) { // it has just expired
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	err = json.Unmarshal(msg.Data, &records)
	for i := range records {
		records[i].ID, records[i].Edge = int64(sequence)*recordsPerMessage+int64(i), msg.Header.Get(edgeHeader)
	}
	return records, err
}
