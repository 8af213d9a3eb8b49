# The tools are built from the versions that tools/go.mod pins, once.
TOOL = cd tools && go build -o ../$@

MODULES = . examples

.PHONY: build test lint tools proto

build:
	CGO_ENABLED=0 go build -o bin/tiercache ./cmd/tiercache

test: bin/versitygw
	AWS_EC2_METADATA_DISABLED=true go test -race -timeout 15m ./...
	cd examples && AWS_EC2_METADATA_DISABLED=true go test -timeout 10m ./...

lint: bin/golangci-lint
	for m in $(MODULES); do (cd $$m && $(CURDIR)/bin/golangci-lint run ./... && go vet ./... && go mod tidy -diff) || exit 1; done
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build ./...

tools: bin/versitygw bin/golangci-lint

bin/versitygw: tools/go.mod
	$(TOOL) github.com/versity/versitygw/cmd/versitygw

bin/golangci-lint: tools/go.mod
	$(TOOL) github.com/golangci/golangci-lint/v2/cmd/golangci-lint

# The generated code is committed; only a change to the protocol needs protoc.
proto:
	GOBIN=$(CURDIR)/bin go install google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
	GOBIN=$(CURDIR)/bin go install google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
	PATH="$(CURDIR)/bin:$$PATH" protoc --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. internal/replay/replaypb/replay.proto
