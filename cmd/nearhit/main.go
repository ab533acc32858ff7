// Command nearhit is a caching edge for DASH and HLS video, with the tools to try, query and evaluate it.
package main

import "github.com/nearhit/nearhit/internal/cli"

type commands struct {
	Demo      demoCommand      `cmd:"" help:"Play video through the edge and through a plain cache, side by side, for a minute."`
	Serve     serveCommand     `cmd:"" help:"Run the edge."`
	Decisions decisionsCommand `cmd:"" help:"Query the decision log."`
	Forecast  forecastCommand  `cmd:"" help:"Say from a server's access log what nearhit would gain there."`
	Report    reportCommand    `cmd:"" help:"Write one page on what viewers have got."`
	Check     checkCommand     `cmd:"" help:"Say which renditions of a title can take virtual hits."`
	Try       tryCommand       `cmd:"" help:"Find out whether a phone, a TV or an app plays virtual hits."`
	Purge     purgeCommand     `cmd:"" help:"Remove objects from a running edge."`
	Preload   preloadCommand   `cmd:"" help:"Fill a running edge's cache with whole titles."`
	Reload    reloadCommand    `cmd:"" help:"Make a running edge read its settings, certificates and models again."`
	Publish   publishCommand   `cmd:"" help:"Hand a policy model to every edge of a fleet."`
	Testbed   testbedCommand   `cmd:"" help:"Play a scenario against real caches, on sockets of this machine."`
	Eval      evalCommand      `cmd:"" help:"Compare policies in the simulator."`
	Env       envCommand       `cmd:"" help:"Let another program be the simulator's policy, on standard input and output."`
	Plan      planCommand      `cmd:"" help:"Measure the prefetch planner against an integer-program solver."`
	Traces    tracesCommand    `cmd:"" help:"Inspect, download and make bandwidth traces."`
	cli.Flags
}

func main() {
	cli.Main("nearhit", "A caching edge for DASH and HLS video that can answer a miss with another cached rendition.",
		&commands{})
}
