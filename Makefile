# The tools are built from the versions that tools/go.mod pins, once.
TOOL = cd tools && go build -o ../$@

.PHONY: build test lint tools

build:
	CGO_ENABLED=0 go build -o bin/tiercache ./cmd/tiercache

test: bin/versitygw
	AWS_EC2_METADATA_DISABLED=true go test -race -timeout 15m ./...

lint: bin/golangci-lint
	bin/golangci-lint run ./...
	go vet ./...
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go build ./...
	go mod tidy -diff

tools: bin/versitygw bin/golangci-lint

bin/versitygw: tools/go.mod
	$(TOOL) github.com/versity/versitygw/cmd/versitygw

bin/golangci-lint: tools/go.mod
	$(TOOL) github.com/golangci/golangci-lint/v2/cmd/golangci-lint
