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
        targets: [lint, test scenarios conformance, compat-test, vm-test]
    # The set-up script and the guest's kernels are Debian's. Mounting needs /dev/fuse and SYS_ADMIN, and QEMU
    # wants /dev/kvm where the runner has it, which only a privileged container can leave open.
    container:
      image: debian:bookworm
      options: --init --privileged
      volumes:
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

  docker:
    name: make docker-source-test
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      # compose.yaml grants /dev/fuse and SYS_ADMIN.
      - run: make docker-source-test
      - run: sudo chown -R "$USER" target/harness
        if: failure()
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: harness-docker
          path: target/harness
