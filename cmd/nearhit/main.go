// Command nearhit is a caching edge for DASH and HLS video, with the tools to try, query and evaluate it.
package main

import "github.com/nearhit/nearhit/internal/cli"

type commands struct {
	Eval   evalCommand   `cmd:"" help:"Compare policies in the simulator."`
	Traces tracesCommand `cmd:"" help:"Inspect, download and make bandwidth traces."`
	cli.Flags
}

func main() {
	cli.Main("nearhit", "A caching edge for DASH and HLS video that can answer a miss with another cached rendition.", &commands{})
}
