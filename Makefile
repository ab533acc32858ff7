GOLANGCI_LINT_VERSION := v2.15.0
PLAYERS := dashjs@5.3.0 hls.js@1.7.5 shaka-player@5.2.12
TOOLS := $(CURDIR)/.tools
TRACES ?= data/traces

.PHONY: build test lint players

build:
	go build -o bin/ ./cmd/...

# Tests that need ffmpeg, Chromium, the players or NEARHIT_DATA skip without them, except in CI.
test: players
	go test -race -timeout 12m ./...

lint: $(TOOLS)/golangci-lint
	go vet ./...
	$(TOOLS)/golangci-lint run

$(TOOLS)/golangci-lint:
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

players:
	@test -d $(TOOLS)/node_modules/shaka-player || \
		npm install --silent --no-save --no-package-lock --no-audit --no-fund --ignore-scripts --prefix $(TOOLS) $(PLAYERS) || \
		echo "the web players could not be installed with npm; the browser tests need them"
