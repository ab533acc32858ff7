package simulate_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/nearhit/nearhit/agent"
	"github.com/nearhit/nearhit/agent/simulate"
	"github.com/nearhit/nearhit/edge"
	"github.com/nearhit/nearhit/traces"
)

// bestCached answers with the highest cached rung, and fetches only if there is none.
type bestCached struct{}

func (bestCached) Name() string { return "best-cached" }

func (bestCached) ChoosesAll() bool { return true }

func (bestCached) Choose(obs *agent.Observation) (chosen int) {
	for i, o := range obs.Options {
		if best := obs.Options[chosen]; !o.Fetch && (best.Fetch || o.Kbps > best.Kbps) {
			chosen = i
		}
	}
	return chosen
}

func check[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

// This scores a policy on the traces in mine and the scenario site.json, and then serves with it.
func Example() {
	result := check(simulate.Run(context.Background(), bestCached{}, "site.json",
		check(traces.Load("mine", traces.Options{})), 2))
	fmt.Println("QoE", result.QoE)

	config := edge.DefaultConfig()
	config.Origins, config.OwnPolicy = []string{"https://origin.example"}, bestCached{}
	server, listener := check(edge.New(config)), check(net.Listen("tcp", "127.0.0.1:8080"))
	fmt.Println("serving at", listener.Addr())
	log.Fatal(server.Serve(listener))
}
