#!/bin/bash
# Builds the everfs of an earlier commit as the file BINARY, and does nothing when that is there.
set -euo pipefail
(($# == 2)) || { echo "usage: $0 COMMIT BINARY" >&2; exit 2; }
commit=$1
binary=$(realpath -m "$2")
[[ -x $binary ]] && exit
cd "$(dirname "$0")/.."

if ! git cat-file -e "$commit^{commit}"; then
    echo "$0: the released commit $commit is not in this checkout" >&2
    echo "hint: a shallow clone gets it with 'git fetch --unshallow'; a source archive has no history" >&2
    exit 1
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# With the present time on the files, Cargo never takes what it built of another commit for current.
git archive --prefix=source/ "$commit" | tar -C "$work" --touch -x

# Cargo names what it compiles after the version, features and profile, so this checkout's
# dependencies can be shared. Its everfs would have the same name too: an unusual number of codegen
# units gives the release another, and a target directory of its own keeps the binary apart.
# Building one test gives the dependencies the features that they have in `make test`.
shared=$(cargo metadata --no-deps --format-version 1 | sed -n 's/.*"build_directory":"\([^"]*\)".*/\1/p')
echo "building everfs $commit as $binary"
CARGO_INCREMENTAL=0 CARGO_BUILD_BUILD_DIR=${shared:?Cargo names no build directory} \
    cargo build --locked --manifest-path "$work/source/Cargo.toml" --target-dir "$work/target" \
    --config profile.dev.package.everfs.codegen-units=13 --workspace --bin everfs --test failing_disk

install -D "$work/target/debug/everfs" "$binary.part"
mv "$binary.part" "$binary"
