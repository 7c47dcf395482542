PREFIX  ?= /usr/local
VERSION ?= $(shell date -u -d @$$(git log -1 --format=%ct 2>/dev/null || echo 0) +0.%Y%m%d.%H%M%S)
RELEASE ?= $(shell git describe --always --abbrev=7 --exclude '*' --dirty=' with changes' 2>/dev/null)
ARCHES  ?= amd64 arm64
BINARY  ?= refrain
KERNEL  ?= dist/kernel

export CGO_ENABLED = 0
GOFLAGS_BUILD = -trimpath -ldflags '-X refrain/internal/build.version=$(VERSION) -X "refrain/internal/build.release=$(RELEASE)"'
SOURCES := go.mod $(shell find . -name '*.go' -o -name '*.s' -o -name '*.o' -o -name '*.pgo' -o -name page.html)
ROOT     = $(DESTDIR)$(PREFIX)

.PHONY: all demo test test-long test-race test-drivers lint soak bench install deb generate profile clean

# After this, "sudo make install" needs no Go.
all: refrain dist/share

refrain: $(SOURCES)
	go build $(GOFLAGS_BUILD) -o $@ ./cmd/refrain

dist/share: $(SOURCES)
	rm -rf $@ $@.new
	go run -tags manual $(GOFLAGS_BUILD) ./cmd/refrain manual share $@.new
	mv $@.new $@

demo: refrain
	./refrain demo

# These build the releases, or the simulator with each guard taken out in turn, or encode much video, or wait long.
SLOW = TheRelease|Teeth|OnlyWholePictures|GroupOfHEVC|KillsAndDamage|HubsDisk|RealPrometheus|DeadGateway|EachLimit

# The live tests come last, because they need the cores. No result of theirs is
# taken from Go's cache, which cannot see that they build and run the binary.
test:
	go test -pgo=off -skip '$(SLOW)' $$(go list ./... | grep -v perf/live)
	go test -tags noasm . ./cache ./shim
	go test -count 1 -skip '$(SLOW)' ./perf/live

test-long:
	go test -count 1 -timeout 12m -run '$(SLOW)|Promises|Repair|Stores|OnlyTheRightBytes' ./perf/sim -seeds 200
	go test -count 1 -run KeepsItsBranches ./perf/sim -seeds 80
	go test -count 1 -run '$(SLOW)' ./perf/live

# Needs a C compiler and, for the real nodes, root.
test-race: export CGO_ENABLED = 1
test-race:
	go test -race ./workers ./cache ./ctrl ./internal/disk ./internal/tier ./internal/httpcache
	go build -race -pgo=off -o dist/refrain-race ./cmd/refrain
	go test -count 1 ./perf/live -parallel 2 -program $(abspath dist/refrain-race) \
		-run 'BesideEveryStage|ChangeOfQueues|ThousandChanges|StoresOutliveRestarts|HubsDisk|AReloadApplies|KeysChangeWith|FollowsTheRoute|NeighboursHear|AReloadChanges|AFileOnce|CommandsNarrow'

# Other drivers, an older kernel and a real systemd, under QEMU. Needs root.
test-drivers: $(KERNEL)
	go test -tags drivers -timeout 15m ./perf/live -v -run TestDrivers -kernel $(abspath $(KERNEL))

dist/kernel:
	perf/live/guest/fetch.sh $@

lint:
	go vet -tags manual,drivers ./...
	golangci-lint run

soak:
	go test -v -timeout 3h ./perf/sim -run 'Promises|Repair|Stores|OnlyTheRightBytes|KeepsItsBranches' -seeds 10000
	go test -v -timeout 2h ./perf/live -run 'KillsAndDamage|Restarts|Overload|Video|ManyAccelerated|Outage|Sleeping|Churn' -bench Everything -benchtime 1x -soak

# Needs root. TRACES names the folder of the captures, and WIREGUARD a wireguard-go. CELLULAR may name Mahimahi's traces.
# Only a whole run replaces the manual's figures.
bench: refrain
	mkdir -p dist
	bash -o pipefail -c 'perf/bench/all.sh | tee dist/bench.txt'
	go run ./perf/bench/figures . dist/bench.txt
	cp dist/bench.txt perf/bench/figures/results.txt

install: all
	install -Dm755 $(BINARY) "$(ROOT)/bin/refrain"
	cd dist && find share -type f -exec install -Dm644 {} "$(abspath $(ROOT))/{}" \;
	install -Dm644 -t "$(ROOT)/share/doc/refrain" README.md LICENSE $(addprefix packaging/,example.toml grafana.json alerts.yml)
	install -Dm644 -t "$(ROOT)/share/doc/refrain/docs" docs/*.md docs/*.svg
	install -Dm644 -t "$(ROOT)/lib/systemd/system" packaging/*.service
	sed -i 's|/usr/bin/refrain|$(PREFIX)/bin/refrain|' $(patsubst packaging/%,"$(ROOT)/lib/systemd/system/%",$(wildcard packaging/*.service))

deb: $(ARCHES:%=deb-%)

deb-%: all
	rm -rf dist/$*
	GOARCH=$* go build $(GOFLAGS_BUILD) -o dist/$*/refrain ./cmd/refrain
	umask 022 && $(MAKE) -s install DESTDIR=dist/$*/root PREFIX=/usr BINARY=dist/$*/refrain
	cd dist/$*/root && install -dm755 DEBIAN etc/refrain usr/share/zsh/vendor-completions && gzip -9n usr/share/man/man?/*
	cd dist/$*/root/usr/share/zsh && mv site-functions/_refrain vendor-completions && rmdir site-functions
	sed 's/@VERSION@/$(VERSION)/; s/@ARCH@/$*/' packaging/control > dist/$*/root/DEBIAN/control
	dpkg-deb --root-owner-group --build dist/$*/root dist/refrain_$(VERSION)_$*.deb
	rm -rf dist/$*

# Needs clang, llvm and libbpf's headers.
generate:
	go generate ./...

# Renews the profile that guides the compiler.
profile:
	go test -trimpath ./perf/bench -run '^$$' -bench Profile -benchtime 2x -o dist/bench.test -cpuprofile cmd/refrain/default.pgo

clean:
	rm -rf refrain dist
