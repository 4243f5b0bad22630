PREFIX ?= /usr/local
# mount(8) looks for its helpers in /sbin, and not in /usr/local/sbin.
HELPERDIR ?= $(if $(filter /usr/local,$(PREFIX)),,$(PREFIX))/sbin
BIN ?= bin/dfs
RUNDIR ?= .run
# `make run` takes the first free port of each range, so that several can run at once.
DFS_LISTEN ?= 127.0.0.1:7300-7309
DFS_HTTP ?= 127.0.0.1:7380-7389
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)

BUF := github.com/bufbuild/buf/cmd/buf@v1.75.0
PROTOC_GEN_GO := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
PROTOC_GEN_GO_GRPC := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
TOOLS := $(CURDIR)/bin/tools

# The FoundationDB engine needs cgo and libfdb_c. Without them the binary is static.
# `make TAGS=` builds the static one even where the headers are installed.
TAGS ?= $(shell $(CC) $(CGO_CFLAGS) -DFDB_API_VERSION=730 -include foundationdb/fdb_c.h -E -x c /dev/null >/dev/null 2>&1 && echo fdb)
CGO := $(if $(filter fdb,$(TAGS)),1,0)

# With cgo, Pebble would compile a C library for a compression that dfs does not use.
GOTAGS = $(TAGS) pebblegozstd

UNIT = $(shell go list ./... | grep -v /integration)
# The integration tests spend their time waiting for leases, so more run at once than there are cores.
INTEGRATION = CGO_ENABLED=$(CGO) go test -tags '$(GOTAGS)' -count=1 -parallel $(PARALLEL) -timeout $(TIMEOUT) $(TESTFLAGS)
PARALLEL ?= 6
TIMEOUT ?= 30m
RACE ?= -race

.PHONY: build run test test-unit test-integration test-long test-fdb chaos bench generate lint package image install uninstall clean

build:
	CGO_ENABLED=$(CGO) go build -tags '$(GOTAGS)' -ldflags '-X main.version=$(VERSION)' -o '$(BIN)' ./cmd/dfs

run: build
	@mkdir -p '$(RUNDIR)/mnt'
	@exec '$(BIN)' up --dir '$(RUNDIR)/data' --listen '$(DFS_LISTEN)' --http '$(DFS_HTTP)' '$(RUNDIR)/mnt'

test: test-unit test-integration
	@command -v pjdfstest >/dev/null || echo 'not run: pjdfstest is not on PATH'
	@command -v fdbserver >/dev/null && [ $(CGO) = 1 ] || echo 'not run: the tests on FoundationDB need fdbserver on PATH and its client headers'

test-unit:
	go test $(RACE) -tags '$(GOTAGS)' -timeout $(TIMEOUT) $(TESTFLAGS) $(UNIT)

test-integration:
	$(INTEGRATION) ./integration/...

# The race detector would make the millions of steps take hours; `make test` has it.
test-long:
	DFS_TEST_LONG=1 $(MAKE) test RACE= TIMEOUT=3h

# Each test has an fdbserver of its own, which is busy where the embedded engine waits.
test-fdb: PARALLEL = 3
test-fdb: TIMEOUT = 1h
test-fdb:
	@command -v fdbserver >/dev/null && [ $(CGO) = 1 ] || { echo 'make test-fdb needs fdbserver on PATH and the headers of foundationdb-clients' >&2; exit 1; }
	go test $(RACE) -tags '$(GOTAGS)' $(TESTFLAGS) ./fdb/...
	DFS_TEST_ENGINE=fdb go test $(RACE) -tags '$(GOTAGS)' -timeout $(TIMEOUT) $(TESTFLAGS) ./metasvc/...
	DFS_TEST_ENGINE=fdb $(INTEGRATION) ./integration

# `make chaos DURATION=1h SEED=7 ENGINE=fdb`. Without SEED it picks one.
chaos: DURATION = 5m
chaos: TIMEOUT = 0
chaos:
	DFS_TEST_LONG=1 DFS_TEST_DURATION='$(DURATION)' DFS_TEST_SEED='$(SEED)' DFS_TEST_ENGINE='$(ENGINE)' $(INTEGRATION) -v ./integration/chaos

# `make bench BENCHFLAGS=-h` lists the options.
bench: build
	CGO_ENABLED=$(CGO) go build -tags '$(GOTAGS)' -o bin/dfs-bench ./integration/bench
	bin/dfs-bench -dfs '$(BIN)' $(BENCHFLAGS)

generate:
	GOBIN='$(TOOLS)' go install $(BUF)
	GOBIN='$(TOOLS)' go install $(PROTOC_GEN_GO)
	GOBIN='$(TOOLS)' go install $(PROTOC_GEN_GO_GRPC)
	PATH='$(TOOLS)':"$$PATH" buf generate

# Only version 2 of golangci-lint has formatters; some builds of it print no version number.
lint:
	@unformatted=$$(gofmt -l */); [ -z "$$unformatted" ] || { echo "gofmt would change:" $$unformatted >&2; exit 1; }
	CGO_ENABLED=$(CGO) $(if $(shell golangci-lint help formatters 2>/dev/null | grep gofmt),golangci-lint,go run $(GOLANGCI_LINT)) run --allow-parallel-runners --build-tags '$(GOTAGS)'
	CGO_ENABLED=$(CGO) go vet -tags '$(GOTAGS)' ./...

# A package's version must start with a digit and rise: the last tag, and the count of commits.
DIST ?= bin/dist
PACKAGE_VERSION ?= $(or $(patsubst v%,%,$(subst -,~,$(shell git describe --tags --abbrev=0 --match 'v[0-9]*' 2>/dev/null))),0.0.0)+$(or $(shell git rev-list --count HEAD 2>/dev/null),0)
MAINTAINER ?= The dfs authors <dfs@localhost>
PACK = NFPM='$(if $(shell command -v nfpm),nfpm,go run $(NFPM))' PACKAGE_VERSION='$(PACKAGE_VERSION)' MAINTAINER='$(MAINTAINER)' deploy/package/build '$(DIST)'

# The package dfs is always static. dfs-fdb is made too where the fdb tag is set.
package:
	rm -f '$(DIST)'/dfs*.deb '$(DIST)'/dfs*.rpm
	$(MAKE) build TAGS= BIN='$(DIST)/dfs/dfs'
	$(PACK) dfs
ifeq ($(CGO),1)
	$(MAKE) build BIN='$(DIST)/dfs-fdb/dfs'
	$(PACK) dfs-fdb
else
	@echo 'not made: the package dfs-fdb needs the headers of foundationdb-clients'
endif

IMAGE ?= dfs
CONTAINERS ?= $(if $(shell command -v podman),podman,docker)
image:
	$(MAKE) build TAGS= BIN='$(DIST)/image/dfs'
	$(CONTAINERS) build --file deploy/Dockerfile --tag '$(IMAGE)' '$(DIST)/image'

# Root often has no Go on its PATH, and then installs what `make` built.
install: $(if $(shell command -v go),build)
	install -D -m 755 '$(BIN)' '$(DESTDIR)$(PREFIX)/bin/dfs'
	mkdir -p '$(DESTDIR)$(HELPERDIR)'
	ln -f '$(DESTDIR)$(PREFIX)/bin/dfs' '$(DESTDIR)$(HELPERDIR)/mount.fuse.dfs' 2>/dev/null || \
		install -m 755 '$(BIN)' '$(DESTDIR)$(HELPERDIR)/mount.fuse.dfs'

uninstall:
	rm -f '$(DESTDIR)$(PREFIX)/bin/dfs' '$(DESTDIR)$(HELPERDIR)/mount.fuse.dfs'

clean:
	rm -rf bin
