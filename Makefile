PREFIX  ?= /usr/local
VERSION ?= $(shell date -u -d @$$(git log -1 --format=%ct 2>/dev/null || echo 0) +0.%Y%m%d.%H%M%S)
BUILD    = CGO_ENABLED=0 go build -trimpath -ldflags '-X refrain/internal/build.version=$(VERSION)'

.PHONY: refrain demo test lint generate clean

refrain:
	$(BUILD) -o $@ ./cmd/refrain

demo: refrain
	./refrain demo

# One package at a time, because the live tests need the cores.
test:
	go test -p 1 -timeout 10m ./...
	go test -tags noasm . ./shim

lint:
	go vet ./...
	golangci-lint run

# Needs clang, llvm and libbpf's headers.
generate:
	go generate ./...

clean:
	rm -rf refrain dist
