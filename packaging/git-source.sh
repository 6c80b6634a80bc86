#!/bin/bash
# Unpacks the source of the Git in Debian's release SUITE into DIR.
set -euo pipefail
(($# == 2)) || { echo "usage: $0 SUITE DIR" >&2; exit 2; }
mkdir -p "$2"
source=$(realpath "$2")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
chmod 777 .

# With lists of its own, apt checks the signatures and leaves the system's sources alone.
# shellcheck disable=SC2016 # apt expands this
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
[[ $mirror ]] || { echo "apt knows no Debian mirror, so the source of Git cannot be had" >&2; exit 1; }
echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >sources.list
mkdir -p lists/partial parts
options=(-qq -o Acquire::Retries=5 -o Dir::Cache="$work" -o Dir::State::Lists="$work/lists"
    -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts="$work/parts")
apt-get "${options[@]}" update
apt-get "${options[@]}" source --download-only git >/dev/null
tar -C "$source" --strip-components 1 --no-same-owner -xf git_*.orig.tar.xz
