# The tools are built from the versions that tools/go.mod pins, once.
TOOL = cd tools && go build -o ../$@

MODULES = . examples bench

.PHONY: build test test-race test-plain test-examples lint api bench dist tools proto

build:
	CGO_ENABLED=0 go build -o bin/tiercache ./cmd/tiercache

GOTEST = AWS_EC2_METADATA_DISABLED=true go test -vet=off -timeout 15m

test: test-race test-plain test-examples

# These only count, on one goroutine, and would take minutes under the race detector.
COUNTING = CurveFromASample|CacheAgreesWithTheSimulator|MoreBlocksThanLinuxAllowsMappings

# The longest suites are named first, so that they start first.
test-race: bin/versitygw
	$(GOTEST) -race -skip '$(COUNTING)' ./test/cache ./test/failover ./...

test-plain: bin/versitygw
	TIERCACHE_BACKING=mapped $(GOTEST) ./test/cache
	$(GOTEST) -run '$(COUNTING)' ./test/cache

test-examples:
	cd examples && $(GOTEST) ./...

lint: bin/golangci-lint
	for m in $(MODULES); do (cd $$m && $(CURDIR)/bin/golangci-lint run ./... && go vet ./... && go mod tidy -diff) || exit 1; done
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build -gcflags='all=-N -l -dwarf=false' ./...

api:
	go test -run APIIsAsListed ./test/api -add-to-api

# XCache listens on every interface, so the caches run in a namespace with only loopback. That needs root.
bench: build bin/versitygw bin/rclone
	go test -run '^$$' -bench Read4K -cpu 1,2 ./test/cache
	go test -run '^$$' -bench 'ColdStream|CloseAfter|Growth|Wide|Promotion|ManyFiles|HeldOnce' -benchtime 1x -timeout 30m ./test/cache
	go test -run '^$$' -bench FullNode -benchtime 1x -timeout 30m ./tiers
	cd bench && go build -o ../bin/bench .
	PATH="$(CURDIR)/bin:$$PATH" unshare -n sh -c 'ip link set lo up && exec bench $(BENCHFLAGS)'

dist:
	for os in linux darwin; do for arch in amd64 arm64; do \
		name=tiercache-$$os-$$arch && mkdir -p dist/$$name && \
		CGO_ENABLED=0 GOOS=$$os GOARCH=$$arch go build -trimpath -ldflags=-s -o dist/$$name/ ./cmd/tiercache && \
		cp -R README.md docs deploy dist/$$name && mkdir -p dist/$$name/policies && cp policies/*.yaml dist/$$name/policies && \
		tar -C dist -czf dist/$$name.tar.gz $$name && rm -r dist/$$name || exit 1; \
	done; done

tools: bin/versitygw bin/golangci-lint

bin/versitygw: tools/go.mod
	$(TOOL) github.com/versity/versitygw/cmd/versitygw

bin/golangci-lint: tools/go.mod
	$(TOOL) github.com/golangci/golangci-lint/v2/cmd/golangci-lint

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
