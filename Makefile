MODULES = . examples bench tools
LINTER = 2.12.2
LINT = bin/linter-$(LINTER)/bin/golangci-lint

.PHONY: build test test-race test-plain test-examples lint linter tidy api bench dist proto

build:
	CGO_ENABLED=0 go build -o bin/tiercache ./cmd/tiercache

# Go's cache of results does not see what a test learns from other programs, such as go list.
GOTEST = AWS_EC2_METADATA_DISABLED=true go test -count=1 -vet=off -timeout 15m

# Compiling is most of a first run, so the tests and the linter share two builds: the release's, and the
# race detector's. The tag spares the second a zstd in C, which the release does not have either.
PLAIN = CGO_ENABLED=0
RACE = GOFLAGS="$$(go env GOFLAGS) -race -tags=pebblegozstd"

# Fifty nodes in one process need the machine to themselves, or they take each other for dead.
test: test-race test-plain test-examples
	$(PLAIN) $(GOTEST) -run FiftyNodes ./test/fleet

# These only count or check types. The race detector would add minutes, or memory of its own.
UNRACED = CurveFromASample|CacheAgreesWithTheSimulator|MoreBlocksThanLinuxAllowsMappings|EveryPlatform|MemoryFollowsTheFormula|ChartRunsTheImage

# By default the detector clears its notes on each large buffer by mapping them anew, and it sleeps at each process's exit.
test-race test-examples: export GORACE = clear_shadow_mmap_threshold=4294967296 atexit_sleep_ms=0

# The longest suites are named first, so that they start first.
test-race: bin/versitygw bin/lakehouse
	$(RACE) $(GOTEST) -skip '$(UNRACED)|FiftyNodes' ./test/cache ./test/failover ./test/volume ./test/fleet ./...

test-plain: bin/versitygw bin/image bin/kubernetes
	$(PLAIN) TIERCACHE_BACKING=mapped $(GOTEST) ./test/cache
	$(PLAIN) $(GOTEST) -run '$(UNRACED)' ./test/cache ./test/api ./test/safety ./test/fleet
	$(PLAIN) $(GOTEST) -run Simulation ./test/failover -seeds 200
	$(PLAIN) $(GOTEST) -timeout 25m -run EveryGuard ./test/failover -guards

test-examples:
	cd examples && $(RACE) $(GOTEST) ./...

# The linter caches findings by content, with their paths, so checkouts must not share its cache.
lint: export GOLANGCI_LINT_CACHE = $(CURDIR)/bin/linter-cache
lint: linter tidy
	export $(RACE) && for m in $(MODULES); do (cd $$m && $(CURDIR)/$(LINT) run ./... && go vet ./...) || exit 1; done

linter: $(LINT)

tidy:
	for m in $(MODULES); do go -C $$m mod tidy -diff || exit 1; done

api:
	go test -run APIIsAsListed ./test/api -add-to-api

# Each section can be run alone, as in "make bench-disk" or "make bench SECTIONS='disk fleet'". The run ends with a table of its figures and their targets.
SECTIONS = hits disk memory growth engines writes fleet ratio peers
RUNS = 3
bench:
	mkdir -p bin && : >bin/bench.txt
	for s in $(SECTIONS); do { $(MAKE) -s bench-$$s || echo "| the section $$s | | **failed** |"; } 2>&1 | tee -a bin/bench.txt; done
	@printf '\n| Work | Measured | Target |\n|---|--:|---|\n' && awk '/^\| Workload/ { print "" } /^\|/' bin/bench.txt
	@! grep -q '\*\*failed\*\*' bin/bench.txt

GOBENCH = AWS_EC2_METADATA_DISABLED=true go test -run '^$$' -timeout 30m -bench
bench-hits:
	GOMAXPROCS=1 $(GOBENCH) Read4K ./test/cache
	$(GOBENCH) 'Wide|Promotion|ManyFiles|TwoOpeners' -benchtime 1x ./test/cache
bench-disk:
	$(GOBENCH) 'Device|Containers|ColdStream' -benchtime 1x ./test/cache
bench-memory:
	$(GOBENCH) HeldOnce -benchtime 1x ./test/cache
	$(GOBENCH) FullNode -benchtime 1x ./tiers
bench-growth:
	$(GOBENCH) Growth -benchtime 1x ./test/cache
bench-engines: bin/versitygw
	cd examples && $(GOBENCH) WarmSearch -benchtime 5s ./search && go run ./analytics
	$(GOBENCH) Lucene -benchtime $(RUNS)x ./test/volume
bench-writes: bin/versitygw
	$(GOBENCH) Roles -benchtime 10x ./test/cache
	$(GOBENCH) CloseAfter -benchtime 1x ./test/cache
	$(GOBENCH) XrootWrites -benchtime 15x ./test/clients
bench-fleet:
	$(GOBENCH) Fleet -benchtime $(RUNS)x ./test/fleet
bench-ratio:
	$(GOBENCH) HitRatio -benchtime 1x ./internal/tool/simulate -traces '$(abspath $(TRACES))'
# XCache listens on every interface, so the caches run in a namespace with only loopback. That needs root.
bench-peers: build bin/rclone
	cd bench && go build -o ../bin/bench .
	PATH="$(CURDIR)/bin:$$PATH" unshare -n sh -c 'ip link set lo up && exec bench "$$@"' sh -runs $(RUNS) -only '$(ONLY)' $(BENCHFLAGS)

# A package's version must rise, so it is the time of the last commit unless it is given.
VERSION ?= 0.$(shell TZ=UTC git log -1 --format=%cd --date=format-local:%Y%m%d.%H%M%S)
PLATFORMS = linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

dist: $(PLATFORMS:%=dist-%) bin/kubernetes
	bin/kubernetes/bin/helm package deploy/helm/tiercache --version $(CHART_VERSION) --app-version $(VERSION) -d dist

# A chart's version may have no leading zero, as the time of a morning's commit has.
CHART_VERSION = $(shell echo $(VERSION) | sed -E 's/\.0+([0-9])/.\1/g')

dist-%: build bin/nfpm bin/image
	mkdir -p dist/tiercache-$*/policies
	CGO_ENABLED=0 GOOS=$(word 1,$(subst -, ,$*)) GOARCH=$(word 2,$(subst -, ,$*)) go build -trimpath -ldflags='-s -X main.version=$(VERSION)' -o dist/tiercache-$*/ ./cmd/tiercache
	cp -R README.md docs deploy dist/tiercache-$* && cp policies/*.yaml dist/tiercache-$*/policies
	tar -C dist -czf dist/tiercache-$*.tar.gz tiercache-$*
	$(if $(filter linux-%,$*),$(DEB))
	$(if $(filter linux-%,$*),bin/image -command dist/tiercache-$*/tiercache -arch $(*:linux-%=%) -tag tiercache:$(VERSION) -o dist/tiercache-$*-image.tar)
	rm -r dist/tiercache-$*

DEB = export STAGE=dist/tiercache-$* && gzip -9n <deploy/debian/tiercache.1 >$$STAGE/tiercache.1.gz && \
	for shell in bash zsh fish; do bin/tiercache completion $$shell >$$STAGE/$$shell || exit 1; done && \
	ARCH=$(*:linux-%=%) VERSION=$(VERSION) bin/nfpm package -f deploy/debian/nfpm.yaml -p deb -t dist

bin/nfpm:
	GOBIN=$(CURDIR)/bin go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

bin/image: tools/go.mod tools/image/main.go
	cd tools && $(PLAIN) go build -o ../$@ ./image

# Helm, and where there is micromamba an API server to apply the chart to.
KUBERNETES = kubernetes-helm=4.2 kubernetes-server=1.34 kubernetes-client=1.34 etcd
bin/kubernetes:
	if command -v micromamba; then micromamba create -q -y -p $(CURDIR)/$@ --override-channels -c conda-forge $(KUBERNETES); \
	else $(PLAIN) GOBIN=$(CURDIR)/$@/bin go install helm.sh/helm/v4/cmd/helm@v4.2.0; fi || { rm -rf $@; exit 1; }

bin/versitygw: tools/go.mod
	cd tools && $(PLAIN) go build -ldflags=-s -o ../$@ github.com/versity/versitygw/cmd/versitygw

# The clients of a lakehouse: conda-forge's builds where there is micromamba, and otherwise their makers'.
LAKEHOUSE = deltalake==1.5.0 zarr s3fs
bin/lakehouse:
	if command -v micromamba; then micromamba create -q -y -p $(CURDIR)/$@ --override-channels -c conda-forge $(LAKEHOUSE) s5cmd==2.3.0; \
	else /usr/bin/python3 -m venv $@ && $@/bin/pip install -q $(LAKEHOUSE) && \
	$(PLAIN) GOBIN=$(CURDIR)/$@/bin go install github.com/peak/s5cmd/v2@v2.3.0; fi || { rm -rf $@; exit 1; }

# Building the linter takes minutes, so conda-forge's build is taken where micromamba can get it.
$(LINT):
	{ command -v micromamba && micromamba create -q -y -p $(CURDIR)/bin/linter-$(LINTER) --override-channels -c conda-forge golangci-lint=$(LINTER); } || \
	GOBIN=$(CURDIR)/$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINTER)

# A peer for the benchmark, with only the parts that are compared: all of rclone takes far longer to build.
RCLONE = github.com/rclone/rclone
bin/rclone:
	mkdir -p bin/rclone.src && cd bin/rclone.src && rm -f go.* && go mod init peer && \
	{ echo 'package main; import "$(RCLONE)/cmd"'; \
	  for p in backend/http backend/local backend/s3 cmd/mount cmd/serve cmd/serve/http; do echo "import _ \"$(RCLONE)/$$p\""; done; \
	  echo 'func main() { cmd.Main() }'; } >main.go && \
	go get $(RCLONE)@v1.76.0 && go build -mod=mod -o ../rclone . && cd .. && rm -r rclone.src

# The generated code is committed; only a change to the protocol needs protoc.
proto:
	GOBIN=$(CURDIR)/bin go install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
	GOBIN=$(CURDIR)/bin go install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
	PATH="$(CURDIR)/bin:$$PATH" protoc --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. internal/tool/replay/replaypb/replay.proto
