package fleet

import (
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

func TestStreamsThatFillASmallServerAreUsedAgain(t *testing.T) {
	nats, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, JetStream: true, JetStreamMaxStore: 1400 << 20, StoreDir: t.TempDir(), NoSigs: true, NoLog: true})
	if err != nil {
		t.Fatal(err)
	}
	defer nats.Shutdown()
	if nats.Start(); !nats.ReadyForConnections(time.Minute) {
		t.Fatal("NATS did not start")
	}
	for try := range 2 {
		if err := PublishModel(t.Context(), nats.ClientURL(), "", []byte("a model")); err != nil {
			t.Errorf("try %d: %v", try, err)
		}
	}
}

func TestForgottenPurgesCountForEveryOlderObject(t *testing.T) {
	var p purges
	before := time.Now().Add(-time.Second)
	for range maxPurges {
		p.Distrust(func(url string) bool { return url == "purged" })
	}
	if !p.purgedSince("purged", before) || p.purgedSince("other", before) {
		t.Error("a remembered purge must count for its own objects alone")
	}
	p.Distrust(func(string) bool { return false })
	if !p.purgedSince("other", before) || p.purgedSince("purged", time.Now().Add(time.Second)) {
		t.Error("a forgotten purge must count for all that is older, and for nothing newer")
	}
}
