#!/bin/bash
# Packs an everfs binary, its man pages, its completions and the manual as DIR/everfs-VERSION-ARCH-linux.tar.gz.
set -euo pipefail
[[ -x ${1:-} && $# == 2 ]] || { echo "usage: $0 EVERFS DIR" >&2; exit 2; }
top=$(dirname "$(realpath "$0")")/..
mkdir -p "$2"
binary=$(realpath "$1") out=$(realpath "$2")
version=$("$binary" --version)
name=everfs-${version##* }-$(uname -m)-linux
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
umask 022
cd "$work"

"$binary" generate generated
install -Ds "$binary" "$name/everfs"
cp -r generated/man generated/completions "$top/README.md" "$top/docs" "$name"
tar --owner 0 --group 0 --sort name -czf "$out/$name.tar.gz" "$name"
echo "$out/$name.tar.gz"
