# Every folder with a go.mod, but for the one that only pins a tool.
MODULES := $(filter-out internal/tools/,$(patsubst ./%,%,$(dir $(shell find . -name go.mod -not -path '*/.*/*' -not -path '*/node_modules/*' | sort))))
MODULES := . $(MODULES)

BIN := $(CURDIR)/.bin
LINT_VERSION := v2.15.0
LINT := $(BIN)/golangci-lint-$(LINT_VERSION)
APIDIFF := $(BIN)/apidiff
PACKAGE := github.com/mazzaroth-go/mazzaroth

BENCH ?= .
FUZZTIME ?= 2m

each = set -e; for module in $(MODULES); do echo "== $$module: $(1)"; (cd $$module && $(1)); done

.PHONY: test build vet lint tidy race portable first-release ethereum-tools generated api record-api bench fuzz

test: ## The tests of every module.
	@$(call each,go test ./...)

build:
	@$(call each,go build -o /dev/null ./...)

vet:
	@$(call each,go vet ./...)

lint: $(LINT)
	@$(call each,$(LINT) run ./...)

tidy: ## Fails if a go.mod or go.sum is out of date.
	@$(call each,go mod tidy -diff)

race:
	go test -race -short ./...
	go -C examples/node test -race -short ./...

portable: ## The fixed vectors on other kernels and processors. Needs qemu-user.
	.ci/portable

first-release: ## Its programs build on today's library, its files open, and its node syncs with today's.
	.ci/first-release

ethereum-tools: ## ethers, viem and Hardhat against the EVM example. Needs npm.
	examples/evm/ci

generated: ## Fails if the assembly is not what its generator writes.
	go generate ./...
	git diff --exit-code -- '*.s'

api: $(APIDIFF) ## Fails if a released name was removed or changed.
	@set -e; breaks=$$($(APIDIFF) -incompatible testdata/api.bin $(PACKAGE)); \
	if [ -n "$$breaks" ]; then echo "$$breaks"; exit 1; fi; echo "the API is compatible"

record-api: $(APIDIFF) ## Makes today's API the promise. Run it for a release, after `make api`.
	GOFLAGS="$$(go env GOFLAGS) -trimpath" $(APIDIFF) -w testdata/api.bin $(PACKAGE)

bench: ## BENCH=Order picks some.
	cd benchmarks && go test -run '^$$' -bench '$(BENCH)' -benchtime 4s -timeout 30m

fuzz: ## Every fuzz test, for FUZZTIME each.
	@set -e; grep -rE '^func Fuzz' --include '*_test.go' . | sed -E 's|/[^/]*:func ([A-Za-z0-9]+).*| \1|' | \
	while read -r dir name; do echo "== $$dir: $$name"; go -C $$dir test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME); done

$(LINT):
	GOBIN=$(BIN) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv $(BIN)/golangci-lint $@

$(APIDIFF): internal/tools/go.mod
	go -C internal/tools build -o $@ golang.org/x/exp/cmd/apidiff
