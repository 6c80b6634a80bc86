#!/bin/bash
# Turns the root filesystem in the tar file TAR into the ext4 image OUT. Needs root, to keep owners.
set -euo pipefail
(($# == 2)) || { echo "usage: $0 TAR OUT" >&2; exit 2; }
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tar -xf "$1" -C "$work" --numeric-owner
rm -f "$2.part"
mke2fs -q -t ext4 -d "$work" "$2.part" 1G >/dev/null
mv "$2.part" "$2"
