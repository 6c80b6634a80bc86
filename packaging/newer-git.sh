#!/bin/bash
# Builds Debian 13's Git under PREFIX, for local repositories only. The tests make reftable
# repositories, which Debian 12's Git cannot.
set -euo pipefail
(($# == 1)) || { echo "usage: $0 PREFIX" >&2; exit 2; }
prefix=$(realpath -m "$1")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
chmod 777 .

# With lists of its own, apt checks the signatures and leaves the system's sources alone.
# shellcheck disable=SC2016 # apt expands this
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p)
[[ $mirror ]] || { echo "apt knows no Debian mirror; put Git 2.45 or newer on the PATH" >&2; exit 1; }
echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror trixie main" >sources.list
mkdir -p lists/partial parts source
options=(-qq -o Acquire::Retries=5 -o Dir::Cache="$work" -o Dir::State::Lists="$work/lists"
    -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts="$work/parts")
apt-get "${options[@]}" update
apt-get "${options[@]}" source --download-only git >/dev/null

tar -C source --strip-components 1 -xf git_*.orig.tar.xz
MAKEFLAGS='' make -C source -s -j"$(nproc)" prefix="$prefix" CFLAGS=-O1 \
    NO_CURL=1 NO_EXPAT=1 NO_GETTEXT=1 NO_OPENSSL=1 NO_PERL=1 NO_TCLTK=1 install >/dev/null
