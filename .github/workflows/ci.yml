name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  debian:
    name: make ${{ matrix.targets }}
    runs-on: ubuntu-latest
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        targets: [lint, test scenarios differential, matrix, conformance, compat-test, vm-test, torn-writes]
    # The set-up script and the guest's kernels are Debian's. Mounting needs /dev/fuse and SYS_ADMIN, and QEMU
    # wants /dev/kvm where the runner has it, which only a privileged container can leave open. The runner's own /dev
    # shows the loop devices that come into being after the container has started.
    container:
      image: debian:bookworm
      options: --init --privileged
      volumes:
        - /dev:/dev
        - /tmp
    steps:
      - run: apt-get update && apt-get install -y --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
        with:
          # compat-test builds the released commit.
          fetch-depth: 0
      # The runner's user owns the checkout, and the container runs as root.
      - run: git config --global --add safe.directory "$PWD"
      - uses: actions/cache@v4
        with:
          path: |
            ~/.cache/everfs-tools/bin
            ~/.cargo/registry
            target/debug
          key: ${{ strategy.job-index }}-${{ hashFiles('Cargo.lock', 'packaging/setup.sh') }}
      - run: make ${{ matrix.targets }}
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: harness-${{ strategy.job-index }}
          path: target/harness
          if-no-files-found: ignore

  workflow:
    name: actionlint
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v4
      - uses: docker://rhysd/actionlint:latest

  day:
    name: a day of real use
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # The day needs the runner's Docker engine, so it runs outside a container, and takes a public image for its own.
      - run: packaging/setup.sh build pijul day
      - run: sudo apt-get install -y rsync sqlite3 vim && docker pull debian:bookworm-slim
      - run: cargo build --workspace --locked
      - run: packaging/as-root.sh target/debug/everfs-harness run --scenarios harness/day
        env:
          EVERFS_BASE_IMAGE: debian:bookworm-slim

  docker:
    name: docker compose run fuse-tests
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # compose.yaml grants /dev/fuse and SYS_ADMIN.
      - run: docker compose run fuse-tests
      - run: sudo chown -R "$USER" target/harness
        if: failure()
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: harness-docker
          path: target/harness
