#!/bin/bash
# Fills DEST with Debian's Linux 6.1 source: 84,000 paths and 1.4 GB.
set -euo pipefail
[[ $# == 1 ]] || { echo "usage: $0 DEST" >&2; exit 2; }
mkdir -p "$1"
dest=$(realpath "$1") scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
apt-get -qq download linux-source-6.1
dpkg-deb --fsys-tarfile linux-source-6.1_*.deb | tar -xO ./usr/src/linux-source-6.1.tar.xz |
    tar -xJ --no-same-owner --strip-components 1 -C "$dest"
