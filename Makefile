GOLANGCI_LINT_VERSION := v2.15.0
GORELEASER_VERSION := v2.17.0
GOVULNCHECK_VERSION := v1.10.0
# Tools are built once for each version, outside the checkout and go.mod.
TOOLS ?= $(shell go env GOCACHE)/../rcm-tools
GOLANGCI_LINT := $(TOOLS)/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
GORELEASER ?= $(TOOLS)/goreleaser-$(GORELEASER_VERSION)/goreleaser
PREFIX ?= /usr/local
# Without symbols and debug information, as in a release. Stack traces keep their names.
STRIPPED := -trimpath -ldflags '-s -w'

.PHONY: build install demo unit test matrix chaos disasters follow apply bench lint linter vulncheck cross servers docs released manual snapshot release image

build:
	CGO_ENABLED=0 go build -trimpath -o bin/rcm ./cmd/rcm

# The paths reach the shell as variables, so they may hold spaces and quotes.
# sh and zsh leave the tilde in PREFIX=~/.local, so the recipe expands it.
install: export PREFIX := $(PREFIX)
install: export DESTDIR := $(DESTDIR)
install:
	CGO_ENABLED=0 go build $(STRIPPED) -o build/install/rcm ./cmd/rcm
	@expand() { case $$1 in '~' | '~/'*) printf %s "$$HOME$${1#?}" ;; *) printf %s "$$1" ;; esac; }; \
	bin=$$(expand "$$DESTDIR")$$(expand "$$PREFIX")/bin; \
	install -d "$$bin" && install -m 755 build/install/rcm "$$bin/rcm" && echo "Installed $$bin/rcm"

demo: build
	scripts/install-tools.sh redis-server redis-cli
	scripts/demo.sh

# No server is needed: -short skips the tests that would start one.
unit:
	go test -short ./cmd/... ./internal/... ./pkg/...

# A test uses about an eighth of a core, and otherwise waits for servers: a new
# cluster alone takes 2 s to serve. So this many at once keep two cores busy.
PARALLEL ?= 16
test: servers
	go test -race -parallel $(PARALLEL) ./cmd/... ./internal/... ./pkg/...
	RCM_TEST_RACE=1 go test -count 1 -parallel $(PARALLEL) -timeout 30m ./e2e/...

# The same on Redis 8.8 and Valkey 9.1, each beside an older server. It needs
# micromamba. SERVERS=all adds Redis 6.2, 7.2, 7.4 and 8.6.
matrix: servers
	SERVERS='$(SERVERS)' PARALLEL='$(PARALLEL)' scripts/matrix.sh

# Every fault at every step of a move. To repeat one seed: make chaos SEEDS=17
SEEDS ?= all
chaos: servers
	go test ./e2e -run 'TestChaos$$' -v -count 1 -parallel 4 -timeout 0 -seeds $(SEEDS)

# Broken clusters, mended by rcm's advice alone. To repeat one seed: make disasters SEEDS=17
disasters: servers
	go test ./e2e -run 'TestDisasters$$' -v -count 1 -parallel 8 -timeout 0 -seeds $(SEEDS)

# A live import, and one with --move, through faults. To repeat one seed: make follow SEEDS=17
follow: servers
	go test ./e2e -run 'Test(Follow|ImportMove)ThroughFaults$$' -v -count 1 -parallel 8 -timeout 0 -seeds $(SEEDS)

# A cluster's life by apply, with each run killed once. To repeat one seed: make apply SEEDS=17
apply: servers
	go test ./e2e -run 'TestApplyThroughAClustersLife$$' -v -count 1 -parallel 8 -timeout 0 -seeds $(SEEDS)

# For a part of the table: make bench BENCH='-cases "import-.*" -runs 1 -rcm-only'
# e2e/bench/bench_test.go lists the other flags, and the variables that name peers.
bench: build servers
	go -C e2e/bench test -tags bench -timeout 0 $(BENCH)

lint: linter
	go vet -tags bench ./...
	$(GOLANGCI_LINT) run
	go test -count 1 ./internal/testbed/released

linter: $(GOLANGCI_LINT)

# It asks the Go vulnerability database, so it needs the network.
vulncheck:
	go run golang.org/x/vuln/cmd/govulncheck@$(GOVULNCHECK_VERSION) ./...

# The binaries are thrown away, so they are not optimized.
cross:
	for target in linux/arm64 darwin/arm64 windows/amd64; do \
		CGO_ENABLED=0 GOOS=$${target%/*} GOARCH=$${target#*/} go build -gcflags='all=-N -l -dwarf=false' -o /dev/null ./cmd/rcm || exit 1; done

# The command reference. A test fails while it is stale.
docs:
	go test ./internal/cli -run TestTheCommandReferenceIsCurrent -update

# Adds new commands, flags and exported names to testdata/released, for good.
# To withdraw the lines that begin with some text: make released DROP='rcm fix --old-flag'
DROP :=
released:
	go test -count 1 -v ./internal/testbed/released -update -drop '$(DROP)'

# Man pages and shell completions, for the packages.
manual:
	rm -rf build/man build/completions
	go run ./internal/cli/manual build
	gzip -9n build/man/*.1

# Archives and packages in dist/. Nothing is published.
snapshot: $(GORELEASER)
	$(GORELEASER) release --snapshot --clean

# Publishes the tag that is checked out. The release workflow runs this.
release: $(GORELEASER)
	$(GORELEASER) release --clean

# A Linux image with nothing but rcm and this machine's root certificates.
BUILDER ?= docker
IMAGE ?= rcm
CA_BUNDLE ?= $(firstword $(wildcard /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem))
image:
	mkdir -p build/image/data
	CGO_ENABLED=0 GOOS=linux go build $(STRIPPED) -o build/image/rcm ./cmd/rcm
	install -m 644 $(CA_BUNDLE) build/image/ca-certificates.crt
	$(BUILDER) build --file Dockerfile --tag $(IMAGE) build/image

servers:
	scripts/install-tools.sh redis-server redis-cli nutcracker cc

$(GOLANGCI_LINT):
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

$(GORELEASER):
	GOBIN=$(abspath $(@D)) go install github.com/goreleaser/goreleaser/v2@$(GORELEASER_VERSION)
