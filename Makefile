GOLANGCI_LINT_VERSION := 2.12.2
NFPM_VERSION := v2.45.2
RELEASES := internal/test/compat/testdata
PLAYERS := dashjs@5.3.0 hls.js@1.7.5 shaka-player@5.2.12 shaka-packager@3.4.2
TOOLS := $(CURDIR)/.tools
TRACES ?= data/traces

VERSION ?= $(shell git describe --tags --always --dirty)
TARGETS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64
MODELS := internal/decide/models/default

.PHONY: build docs test test-slow test-python lint compat-record players fuzz soak bench bench-counts bench-go testbed real-link crowd filling sites paper regressors controls models prefetch-models clip dist

build:
	go build -o bin/ ./cmd/...

# A test that needs a program or TEST_DATA_SETS skips without it, except in CI. Vetting is left to `make lint`.
GO_TEST := GORACE=atexit_sleep_ms=0 go test -race -vet=off
SLOW := test/e2e test/compat lab/demo lab/study lab/tracefetch

# The quick tier, which needs no browser. Many of its tests wait for a socket, so more run at once than there are cores.
test:
	$(GO_TEST) -p 3 -parallel 8 $$(go list ./... | grep -v $(SLOW:%=-e /internal/%))

# Browsers, ffmpeg, real time, the built commands and released files; then the edge's own tests again, over HTTP/2 and HTTP/3.
test-slow: players test-python
	$(GO_TEST) -timeout 30m $(SLOW:%=./internal/%)
	go test -vet=off ./internal/lab/sim ./internal/lab/learnsite -run 'TestATrial|TestAColdClassroom'
	TEST_HTTP=2 $(GO_TEST) -parallel 8 ./edge
	TEST_HTTP=3 $(GO_TEST) -parallel 8 ./edge

# It needs gymnasium, pytest, mypy and ruff.
test-python: build
	cd python && ruff check --no-cache && ruff format --no-cache --check && mypy --cache-dir $(TOOLS)/mypy nearhit example.py
	cd python && PATH="$(CURDIR)/bin:$$PATH" PYTHONPATH=. PYTHONDONTWRITEBYTECODE=1 pytest -q -p no:cacheprovider

# The reference of settings, from their declarations.
docs:
	go test ./cmd/nearhit -run TestTheReference -update

# A minute for each fuzz target.
fuzz:
	@grep -ro --include='*_test.go' '^func Fuzz[A-Za-z0-9]*' . | sed 's|/[^/]*:func | |' | while read package target; do \
		go test $$package -run '^$$' -fuzz "^$$target\$$" -fuzztime 1m || exit 1; \
	done

# The load and estimate tests at their full size, which take over half an hour.
soak: players
	SOAK=1 go test ./internal/test/e2e -v -timeout 90m -parallel 1 -run 'TestKillUnderLoad|TestManyViewers|TestOverload|TestTitlesStayWhole|TestEstimates|TestPrefetchTurns|TestDrawnLadders'
	SOAK=1 go test ./edge -v -timeout 30m -run 'WithDamagedFiles|WhateverIsPreloaded|WhateverHappens|NobodyGetsWhat'

# These need nginx; the first also Varnish, wrk, h2load and openssl. BASELINE=PATH measures another build in the same run,
# and LOADS="hit-1MB mix" only some of the loads.
bench: build
	PATH="$$PATH:/usr/sbin" go run ./internal/lab/bench speed bin/nearhit $(LOADS)

# Instructions and system calls for each small request. It needs valgrind and strace too.
bench-counts: build
	PATH="$$PATH:/usr/sbin" go run ./internal/lab/bench count bin/nearhit

testbed: build
	PATH="$$PATH:/usr/sbin" go run ./internal/lab/bench qoe bin/nearhit $(TRACES)/test scenarios/testbed.json scenarios/testbed-fast.json

# nearhit and nginx behind bottlenecks with a round trip, a queue and loss, in a network namespace of their own.
# It needs Linux, nginx and iproute2. SITES="ship office" runs only some.
SITES ?= ship lossy-ship low-orbit far slow-flows office download
NAMESPACE := unshare --net $(if $(filter 0,$(shell id -u)),,--map-current-user --keep-caps)
real-link: build
	go build -o $(TOOLS)/bench ./internal/lab/bench
	PATH="$$PATH:/usr/sbin" $(NAMESPACE) sh -c \
		'ip link set lo up && $(TOOLS)/bench real-link bin/nearhit $(SITES:%=scenarios/real-link/%.json)'

# Real players in Chromium, through nearhit and nginx; it also needs ffmpeg. CASES="nearhit nginx" and SEEDS="1 2" run only some.
crowd: build players
	PATH="$$PATH:/usr/sbin" go run ./internal/lab/bench crowd bin/nearhit $(TOOLS)/node_modules scenarios/crowd.json $(CASES)

filling:
	go run ./internal/lab/bench filling

sites:
	go run ./internal/lab/bench sites $(TRACES)/test

paper:
	go run ./cmd/nearhit-train paper --traces $(TRACES)/train --test $(TRACES)/test

bench-go:
	go test -p 1 -run '^$$' -bench . -timeout 30m ./... | grep --line-buffered -v 'no test files'

regressors:
	go run ./cmd/nearhit-train throughput --traces $(TRACES)/train --out $(MODELS)

controls:
	go run ./cmd/nearhit-train controls --traces $(TRACES)/train --out internal/base/controls/default.json

models:
	go run ./cmd/nearhit-train policy --traces $(TRACES)/train --out $(MODELS)/policy.json --curve docs/learning-curve.svg --workers 2 \
		--scenario paper:mixed,small-cache:real,roomy:mixed,campus:mixed,ship:mixed,ship:real,day:mixed,scenarios/crowd.json:mixed

# PLAYBACKS is a folder of playback logs; see docs/prefetch.md.
prefetch-models:
	go run ./cmd/nearhit-train bitrate --logs $(PLAYBACKS) --traces $(TRACES)/train --out $(MODELS)/bitrate.txt
	go run ./cmd/nearhit-train series --out $(MODELS)/series.json --trade-off docs/series-trade-off.svg

# The demo's clip and the test card, which need ffmpeg. clip.go and card.go, beside them, repeat their figures.
CLIP := internal/lab/demo/clip
CARD := internal/serve/devicetest/card
clip:
	rm -rf $(CLIP) && mkdir $(CLIP)
	ffmpeg -v error -f lavfi -t 6 -i mandelbrot=size=960x540:rate=24:start_scale=0.05:end_scale=0.01:end_pts=144:maxiter=1500 \
		-map 0 -map 0 -map 0 -map 0 -c:v libx264 -preset slow -profile:v main -level 3.1 -pix_fmt yuv420p -bf 0 -g 48 -sc_threshold 0 -x264-params nal-hrd=cbr \
		$(foreach r,0/192x108/100k 1/320x180/250k 2/576x324/600k 3/960x540/1400k,$(call rung,$(subst /, ,$r))) \
		-f dash -seg_duration 2 -init_seg_name '$$RepresentationID$$-init.mp4' -media_seg_name '$$RepresentationID$$-$$Number$$.m4s' $(CLIP)/unused.mpd
	rm -rf $(CARD) && mkdir $(CARD)
	ffmpeg -v error $(foreach r,0/320x180 1/640x360 2/1280x720,$(call card,$(subst /, ,$r))) -map 0 -map 1 -map 2 \
		-c:v libx264 -preset slow -crf 26 -profile:v main -profile:v:0 baseline -level 3.1 -pix_fmt yuv420p -bf 0 -g 48 \
		-f dash -seg_duration 2 -init_seg_name '$$RepresentationID$$-init.mp4' -media_seg_name '$$RepresentationID$$-$$Number$$.m4s' $(CARD)/unused.mpd
	rm $(CLIP)/unused.mpd $(CARD)/unused.mpd
# Eight colour bars, a moving block, and a band whose colour tells the rung.
channel = 255*if(lt(Y,H/2),$1,if(lt(Y,H*3/4),lt(abs(X/W-0.1-T*0.4),0.06),$2))
card = -f lavfi -t 2 -i "color=size=$(word 2,$1):rate=24,format=gbrp,geq=r='$(call channel,lt(mod(X*8/W,4),2),not($(word 1,$1)))':g='$(call channel,lt(X*8/W,4),not($(word 1,$1)-1))':b='$(call channel,lt(mod(X*8/W,2),1),not($(word 1,$1)-2))'"
rung = -s:v:$(word 1,$1) $(word 2,$1) $(foreach option,b minrate maxrate bufsize,-$(option):v:$(word 1,$1) $(word 3,$1))

# A package's version must begin with a digit.
PACKAGE_VERSION ?= $(shell echo $(VERSION) | sed -nE 's/^v([0-9])/\1/p' | grep . || echo 0.$$(git rev-list --count HEAD).0)
dist: $(TOOLS)/nfpm
	rm -rf dist
	for target in $(TARGETS); do \
		name=nearhit-$(VERSION)-$$target; \
		CGO_ENABLED=0 GOOS=$${target%-*} GOARCH=$${target#*-} go build -trimpath \
			-ldflags '-s -X github.com/nearhit/nearhit/internal/base/version.release=$(VERSION)' -o dist/$$name/ ./cmd/... || exit 1; \
		for format in $$(test $${target%-*} != linux || echo deb rpm); do \
			ARCH=$${target#*-} BUILT=dist/$$name VERSION=$(PACKAGE_VERSION) $(TOOLS)/nfpm package -f deploy/package/nfpm.yml -p $$format -t dist || exit 1; \
		done; \
		cp -R *.md LICENSE docs deploy scenarios python dist/$$name/ && tar -czf dist/$$name.tar.gz -C dist $$name && rm -r dist/$$name || exit 1; \
	done

$(TOOLS)/nfpm:
	GOBIN=$(TOOLS) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

# The linter's cache holds absolute paths, so one that is shared gives false reports once another clone is deleted.
lint: $(TOOLS)/golangci-lint
	go vet ./...
	GOLANGCI_LINT_CACHE=$(TOOLS)/lint-cache $(TOOLS)/golangci-lint run

$(TOOLS)/golangci-lint:
	GOBIN=$(TOOLS) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_LINT_VERSION)

# Stores what a released commit writes, for the tests in internal/test/compat.
compat-record:
	old=$$(mktemp -d) && mkdir -p $(RELEASES)/$(COMMIT) && git archive $(COMMIT) | tar -xC $$old && \
	(cd $$old && go build -trimpath -o bin/ ./cmd/...) && \
	go test ./internal/test/compat -count 1 -run TestStoredFiles -record $(COMMIT)=$$old/bin && rm -r $$old

players:
	@test -d $(TOOLS)/node_modules/shaka-packager || \
		npm install --silent --no-save --no-package-lock --no-audit --no-fund --ignore-scripts --prefix $(TOOLS) $(PLAYERS) || \
		echo "the web players and Shaka Packager could not be installed with npm; the browser tests need them"
