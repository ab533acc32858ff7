version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, errorlint, gocognit, gocritic, gocyclo, intrange, lll, misspell, nilerr,
           nolintlint, revive, unconvert, unparam, usestdlibvars, wastedassign]
  settings:
    lll: {line-length: 120, tab-width: 4}
    gocognit: {min-complexity: 30}
    gocyclo: {min-complexity: 30}
    # A group imports only itself and those to its left:
    # base < backhaul < core < media < cache < decide < serve < edge < lab < cli < cmd. Tests may import any.
    depguard:
      rules:
        base:
          files: ["${base-path}/internal/base/**", "${base-path}/internal/backhaul/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/agent
            - pkg: github.com/nearhit/nearhit/a3c
            - pkg: github.com/nearhit/nearhit/throughput
            - pkg: github.com/nearhit/nearhit/cachepolicy
            - pkg: github.com/nearhit/nearhit/traces
            - pkg: github.com/nearhit/nearhit/internal/media
            - pkg: github.com/nearhit/nearhit/internal/cache
            - pkg: github.com/nearhit/nearhit/internal/decide
            - pkg: github.com/nearhit/nearhit/internal/serve
            - pkg: github.com/nearhit/nearhit/edge
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        below-backhaul:
          files: ["${base-path}/internal/base/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/backhaul
        core:
          files: ["${base-path}/agent/**", "${base-path}/a3c/**", "${base-path}/throughput/**", "${base-path}/cachepolicy/**", "${base-path}/traces/**", "!${base-path}/agent/simulate/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/media
            - pkg: github.com/nearhit/nearhit/internal/cache
            - pkg: github.com/nearhit/nearhit/internal/decide
            - pkg: github.com/nearhit/nearhit/internal/serve
            - pkg: github.com/nearhit/nearhit/edge
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        media:
          files: ["${base-path}/internal/media/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/cache
            - pkg: github.com/nearhit/nearhit/internal/decide
            - pkg: github.com/nearhit/nearhit/internal/serve
            - pkg: github.com/nearhit/nearhit/edge
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        cache:
          files: ["${base-path}/internal/cache/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/decide
            - pkg: github.com/nearhit/nearhit/internal/serve
            - pkg: github.com/nearhit/nearhit/edge
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        decide:
          files: ["${base-path}/internal/decide/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/serve
            - pkg: github.com/nearhit/nearhit/edge
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        serve:
          files: ["${base-path}/internal/serve/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/edge
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        edge:
          files: ["${base-path}/edge/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/lab
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        lab:
          files: ["${base-path}/internal/lab/**", "${base-path}/agent/simulate/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/cli
            - pkg: github.com/nearhit/nearhit/internal/test
        cli:
          files: ["${base-path}/internal/cli/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/test
        cmd:
          files: ["${base-path}/cmd/**", "!$test"]
          deny:
            - pkg: github.com/nearhit/nearhit/internal/test
        fasthttp:
          files: ["$all", "!${base-path}/internal/serve/front/fast/**"]
          deny:
            - {pkg: github.com/valyala/fasthttp, desc: only the fast front knows fasthttp}
        simulator:
          files: ["${base-path}/internal/lab/sim/**"]
          deny:
            - {pkg: github.com/nearhit/nearhit/internal/serve, desc: the simulator shares only the decision core with the server}
            - {pkg: github.com/nearhit/nearhit/edge, desc: the simulator shares only the decision core with the server}
    errcheck:
      # Closing what was only read, or is being thrown away, has no error worth handling.
      exclude-functions: ["(io.Closer).Close", "(*os.File).Close", os.Remove]
  exclusions:
    presets: [std-error-handling]
    rules:
      - {linters: [misspell], text: '`Ect`'} # a client hint's name
      # Go cannot wrap a struct tag, and a flag's help stands in one.
      - {linters: [lll], source: '`[a-z]+:".*"`$'}
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
