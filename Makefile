# Every target installs what it needs first. ARGS goes to the program that a target runs.
export EVERFS_TOOLS ?= $(HOME)/.cache/everfs-tools
export PATH := $(EVERFS_TOOLS)/bin:$(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH):/usr/sbin:/sbin

SETUP := packaging/setup.sh
ROOT := $(CURDIR)/packaging/as-root.sh
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
# Cargo builds as the user; only the tests run as root, which some of their mounts need.
CARGO_TEST := cargo --config 'target."cfg(unix)".runner = ["$(ROOT)"]' test --workspace --locked --no-fail-fast
SCRIPTS := .ci/run $(wildcard packaging/*.sh vm/*.sh docker/*.sh harness/*.sh harness/*/*.sh)

.PHONY: help build release demo test test-large lint

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 15

build: ## Build everfs and the harness in the dev profile
	@$(SETUP) build
	cargo build --workspace --locked

release: ## Build an optimised everfs
	@$(SETUP) build
	cargo build --release --locked

demo: build ## Record a scratch tree, delete it and bring it back
	@packaging/demo.sh $(TARGET)/debug/everfs

test: ## Run the unit and integration tests
	@$(SETUP) test
	$(CARGO_TEST) $(ARGS)

test-large: ## Run the tests that move gigabytes
	@$(SETUP) test
	$(CARGO_TEST) $(ARGS) -- --ignored --test-threads 1

lint: ## Check formatting, clippy and the shell scripts
	@$(SETUP) lint
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo check --workspace --locked
	shellcheck $(SCRIPTS)
