#!/bin/bash
# Fills DEST with about COUNT files of real source code: whole crates that everfs depends on.
set -euo pipefail
[[ $# == 2 && $2 =~ ^[0-9]+$ ]] || { echo "usage: $0 DEST COUNT" >&2; exit 2; }
mkdir -p "$1"
dest=$(realpath "$1") want=$2 have=0
cd "$(dirname "$0")/.."
crates=$(cargo tree --quiet --locked --prefix none --edges normal | awk '{ print $1 "-" substr($2, 2) }' | LC_ALL=C sort -u)
for crate in $crates; do
    sources=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate")
    [[ -d ${sources[0]} ]] || continue
    cp -r "${sources[0]}" "$dest/"
    have=$((have + $(find "$dest/$crate" -type f | wc -l)))
    ((have < want)) || exit 0
done
echo "the dependencies hold only $have files, not $want" >&2
exit 1
