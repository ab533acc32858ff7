package std

import (
	"testing"
	"time"

	"github.com/nearhit/nearhit/internal/serve/front"
)

type named struct {
	name string
	told *string
}

func (n named) Delivered(front.End) { *n.told += n.name }

func TestResponsesEndInOrderThoughTheRoundTripFalls(t *testing.T) {
	told, now := "", time.Now()
	c := quicConn{
		awaited: []arrival{
			{named{"a", &told}, now.Add(time.Hour)},
			{named{"b", &told}, now},
			{named{"c", &told}, now.Add(time.Hour)},
		},
	}
	c.Check(now)
	if told != "ab" || len(c.awaited) != 1 {
		t.Errorf("%q have ended, and %d are awaited", told, len(c.awaited))
	}
}
