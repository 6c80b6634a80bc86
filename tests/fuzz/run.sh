#!/usr/bin/env bash
# Runs each fuzz target for SECONDS (default 600), side by side. A panic, a hang, or an
# allocation of over 256 MB fails it. Usage: tests/fuzz/run.sh [SECONDS]
set -euo pipefail
cd "$(dirname "$0")"
tools=${EVERFS_TOOLS:-$HOME/.cache/everfs-tools}
export PATH=$tools/bin:$PATH
command -v cargo-fuzz > /dev/null || cargo install --locked --debug --root "$tools" cargo-fuzz
cp ../../Cargo.lock .
# The parsers hold no unsafe code, so there is no need for a sanitizer, nor for a nightly compiler.
options=(--fuzz-dir . --dev --sanitizer none)
cargo fuzz build "${options[@]}"
running=()
for target in $(cargo fuzz list --fuzz-dir .); do
    mkdir -p "corpus/$target" "artifacts/$target"
    "target/$(rustc --print host-tuple)/debug/$target" "corpus/$target" -artifact_prefix="artifacts/$target/" \
        -max_total_time="${1:-600}" -malloc_limit_mb=256 -rss_limit_mb=512 -timeout=30 > "artifacts/$target.log" 2>&1 &
    running+=("$!")
done
status=0
for pid in "${running[@]}"; do wait "$pid" || status=1; done
tail -n 2 artifacts/*.log
exit "$status"
