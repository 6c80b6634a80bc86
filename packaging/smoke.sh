#!/bin/bash
# Records and restores a scratch directory with an installed everfs.
set -euo pipefail
[[ -x ${1:-} ]] || { echo "usage: $0 EVERFS" >&2; exit 2; }
binary=$(realpath "$1")
scratch=$(mktemp -d -t everfs-smoke-XXXXXX)
export XDG_DATA_HOME=$scratch/data XDG_RUNTIME_DIR=$scratch/run
everfs() { timeout 60 "$binary" "$@"; }
cd "$scratch"
mkdir -p run dir/sub
echo old >dir/sub/file
everfs mount dir
trap 'everfs unmount dir && rm -rf "$scratch"' EXIT
timeout 60 sh -ec 'echo new >dir/added; cp -a dir copy'
everfs -C dir mark whole
timeout 60 rm -r dir/sub dir/added
everfs -C dir restore --at whole
timeout 60 diff -r copy dir
everfs -C dir verify
echo "$binary recorded and restored a directory"
